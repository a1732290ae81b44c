"""The CPU time and the peak memory from a wide CSV file to the end of the first training step.

    OMP_NUM_THREADS=1 python benchmarks/wide_tables.py [ROWS [COLUMNS ...]]

Each table is a survey of five answers, with gaps. It is trained on in a process of its own, after a tiny table that
bears the cost of the imports. It needs Unix.
"""

import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from _harness import duration, report

ANSWERS = np.array(["never", "rarely", "sometimes", "often", "always", ""], object)


def write_survey(path: Path, rows: int, columns: int) -> Path:
    random = np.random.default_rng(0)
    with path.open("w") as file:
        file.write(",".join(f"q{at}" for at in range(columns)) + "\n")
        for _ in range(rows):
            file.write(",".join(random.choice(ANSWERS, columns, p=[0.19] * 5 + [0.05])) + "\n")
    return path


def first_step(tiny: Path, table: Path) -> tuple[float, float, int]:
    """The seconds of the table alone and of the whole process, and the peak bytes."""
    os.environ["DSRF_CACHE"] = str(table.with_suffix(".cache"))
    import dsrf

    for path in (tiny, table):
        start = time.process_time()
        run = dsrf.Run(table.with_suffix(".runs") / path.stem, "cpu")
        dsrf.train(run, settings={"data.path": str(path), "train.iters": 1})
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.process_time() - start, time.process_time(), peak


def main(rows: int = 5000, *widths: int) -> None:
    lines, first = [], 0.0
    with tempfile.TemporaryDirectory() as folder:
        tiny = write_survey(Path(folder, "tiny.csv"), 200, 5)
        for columns in widths or (100, 1000):
            table = write_survey(Path(folder, f"survey-{columns}.csv"), rows, columns)
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                seconds, whole, peak = pool.submit(first_step, tiny, table).result()
            first = first or seconds
            figures = [duration(seconds), f"{seconds / first:.1f}", duration(whole), f"{peak / 1e9:.2f} GB"]
            lines.append([f"{rows:,} x {columns:,}", *figures])
    report(["table", "set-up", "times the first", "with the imports", "peak memory"], lines)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
