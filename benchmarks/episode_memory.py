"""A whole policy run's peak memory on two LeRobot folders with video, decoding included.

`experiments/pusht_to_lerobot.py` writes such folders. Give it `--episodes 20` and `--episodes 200`.
"""

import argparse
import tempfile
from pathlib import Path

from _harness import peak_of_run, report

import dsrf

WINDOWS = "--target action --given observation.image,observation.state --history 2 --horizon 16"
BRIEF = "train.iters=200 pairs.count=4000 distill.iters=100 eval.count=400"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs=2)
    arguments, flags = parser.parse_known_args()
    flags += [*WINDOWS.split(), *(f"--set={setting}" for setting in BRIEF.split())]
    peaks = {}
    for folder in arguments.folders:
        with tempfile.TemporaryDirectory() as scratch:
            peaks[folder] = peak_of_run(["--data", str(folder), "--run", f"{scratch}/run", *flags], cache=Path(scratch))
    first = peaks[arguments.folders[0]]
    rows = [
        [dsrf.describe(one)["episodes"], f"{peak / 1e6:,.0f} MB", f"{peak / first:.2f}x"] for one, peak in peaks.items()
    ]
    report(["episodes", "peak memory", "ratio"], rows)


if __name__ == "__main__":
    main()
