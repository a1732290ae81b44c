"""Peak anonymous memory of `gen-pairs` and `reflow`, and time a pair, for 20,000 and 200,000 pairs of 32 x 32 x 3.

The network is tiny, so that it hides nothing. Needs Linux, and 6 GB of temporary disk.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from _harness import duration, report

COUNTS = (20_000, 200_000)
SETTINGS = """
preset = "images-cpu"
recipe = "paper"
data.path = "images.npy"
network = { name = "mlp", width = 16, depth = 1 }
train.iters = 5
pairs = { batch_size = 256, solver.steps = 2, correction = "none" }
reflow = { iters = 800, batch_size = 256 }
"""


def peak_anonymous_bytes(*arguments: object) -> int:
    """Run a command. Mapped files are left out of its memory, since the kernel takes those pages back at need."""
    command = [sys.executable, "-m", "dsrf_cli", *map(str, arguments), "--device", "cpu"]
    peak = 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
                if line.startswith("RssAnon:"):
                    peak = max(peak, int(line.split()[1]) * 1024)
            time.sleep(0.005)
    if process.returncode:
        sys.exit(f"{' '.join(command)} failed.")
    return peak


def measure(folder: Path, count: int) -> tuple[int, int, float]:
    run, pairs = folder / "run", folder / f"pairs-{count}"
    making = peak_anonymous_bytes("gen-pairs", "--run", run, "--model", "base", "--count", count, "--out", pairs)
    # From the first shard to the last: start-up is left out, and the writing is not.
    shards = json.loads((pairs / "manifest.json").read_text())["shards"]
    first, last = ((pairs / shard["file"]).stat().st_mtime for shard in (shards[0], shards[-1]))
    return (
        making,
        peak_anonymous_bytes("reflow", "--run", run, "--pairs", pairs),
        (last - first) / (count - shards[0]["stop"]),
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        np.save(folder / "images.npy", np.random.default_rng(0).integers(0, 256, (64, 32, 32, 3), np.uint8))
        (folder / "settings.toml").write_text(SETTINGS)
        peak_anonymous_bytes("train", folder / "settings.toml", "--run", folder / "run")
        small, large = (measure(folder, count) for count in COUNTS)
    rows = []
    for name, few, many in zip(
        ("gen-pairs, memory", "reflow, memory", "gen-pairs, time a pair"), small, large, strict=True
    ):
        shown = [f"{value / 1e6:.0f} MB" if isinstance(value, int) else duration(value) for value in (few, many)]
        rows.append([name, *shown, f"{many / few:.2f}x"])
    report(["", *(f"{count:,} pairs" for count in COUNTS), "Ratio"], rows)


if __name__ == "__main__":
    main()
