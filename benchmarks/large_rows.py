"""The peak memory of a dry run, which takes real steps of every stage, on large pictures and long rows. Needs Unix."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from _harness import peak_of_run, report

COUNT = 70
ROWS = {
    "colour": ("Colour pictures of 512 x 512", (512, 512, 3), ["--size", "512"]),
    "grey": ("Grey pictures of 512 x 512", (512, 512, 1), ["--size", "512"]),
    "sequences": ("Sequences of 160,000 steps", (160_000,), []),
}


def peak_bytes(folder: Path, shape: tuple[int, ...], flags: list[str]) -> int:
    random, shape = np.random.default_rng(0), (COUNT, *shape)
    rows = random.integers(0, 256, shape, np.uint8) if flags else random.standard_normal(shape, np.float32)
    np.save(path := folder / "rows.npy", rows)
    return peak_of_run(["--data", str(path), "--run", str(folder / "run"), "--device=cpu", "--dry-run", *flags], folder)


def main() -> None:
    """Arguments name the rows to measure, by default all."""
    lines = []
    for title, shape, flags in map(ROWS.__getitem__, sys.argv[1:] or ROWS):
        with tempfile.TemporaryDirectory() as folder:
            lines.append([title, f"{peak_bytes(Path(folder), shape, flags) / 1e9:.1f} GB"])
    report(["rows", "peak memory"], lines)


if __name__ == "__main__":
    main()
