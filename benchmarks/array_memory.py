"""A whole run's peak memory, mapped pages included, on an HDF5 file and on one of ten times the rows. Needs Unix."""

import tempfile
from pathlib import Path

import h5py
import numpy as np
from _harness import peak_of_run, report

COUNTS, SHAPE = (5_000, 50_000), (4, 32, 32)
BRIEF = "train.iters=100 pairs.count=128 distill.iters=5 refine.iters=5 eval.count=100 eval.nfe=[1] network.width=8"


def peak_bytes(folder: Path, count: int, chunks: bool) -> int:
    path, random = folder / f"{count}-{chunks}.h5", np.random.default_rng(0)
    with h5py.File(path, "w") as file:
        fields = file.create_dataset("fields", (count, *SHAPE), "f4", chunks=(16, *SHAPE) if chunks else None)
        for start in range(0, count, 1000):
            fields[start : start + 1000] = 3 * random.standard_normal((1000, *SHAPE), np.float32)
    flags = [f"--set={setting}" for setting in BRIEF.split()]
    return peak_of_run(["--data", str(path), "--run", str(path.with_suffix("")), *flags], cache=folder)


def main() -> None:
    rows = []
    for name, chunks in (("contiguous", False), ("chunked", True)):
        with tempfile.TemporaryDirectory() as folder:
            few, many = (peak_bytes(Path(folder), count, chunks) for count in COUNTS)
        rows.append([name, f"{few / 1e6:,.0f} MB", f"{many / 1e6:,.0f} MB", f"{many / few:.2f}x"])
    report(
        ["HDF5", *(f"{count:,} rows ({count * 4 * np.prod(SHAPE) / 1e6:.0f} MB)" for count in COUNTS), "ratio"], rows
    )


if __name__ == "__main__":
    main()
