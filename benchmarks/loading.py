"""How loading grows with the data, and how it compares with torchvision and NumPy: python benchmarks/loading.py"""

import multiprocessing
import os
import re
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from _harness import duration, race, report
from PIL import Image

from dsrf.data import load_data

SIZE = 64
COUNTS = (1_000, 10_000)
TABLE_COUNTS = (100_000, 1_000_000)


def write_images(folder: Path, count: int, size: tuple[int, int]) -> Path:
    """JPEG files with about as much detail as photographs have."""
    (folder / "all").mkdir(parents=True)
    generator = np.random.default_rng(0)
    contents = []
    for number in range(count):
        path = folder / "all" / f"photo-{number}.jpg"
        if number < 20:
            coarse = generator.integers(0, 256, (size[1] // 8, size[0] // 8, 3), np.uint8)
            Image.fromarray(coarse).resize(size).save(path, quality=90)
            contents.append(path.read_bytes())
        else:
            path.write_bytes(contents[number % 20])
    return folder


def load_afresh(path: Path, size: int | None = None, typed: bool = False) -> None:
    with tempfile.TemporaryDirectory(dir=path.parent) as cache:
        os.environ["DSRF_CACHE"] = cache
        load_data(path, size, typed=typed)


def measure_first_load(path: Path) -> tuple[float, float]:
    """Seconds, and this process's peak resident memory in MiB as Linux reports it."""
    start = time.perf_counter()
    load_afresh(path, SIZE) if path.is_dir() else load_afresh(path, typed=True)
    seconds = time.perf_counter() - start
    return seconds, int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def growth(folders: list[Path]) -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        results = pool.map(measure_first_load, folders, chunksize=1)
    rows = [
        (f"{count:,}", duration(seconds), f"{seconds / results[0][0]:.1f}x", f"{count * 3 * SIZE**2 / 2**20:.0f} MiB",
         f"{peak:.0f} MiB")
        for count, (seconds, peak) in zip(COUNTS, results, strict=True)
    ]  # fmt: skip
    report(("JPEGs of 178 x 218", "first load", "against the first row", "decoded size", "peak memory"), rows)


def write_table(path: Path, count: int) -> Path:
    """Numbers, a category, a date and gaps."""
    generator = np.random.default_rng(0)
    days = (np.datetime64("2020-01-01") + generator.integers(0, 2000, count)).astype(str)
    amounts = np.where(generator.random(count) < 0.1, "", generator.lognormal(3, size=count).round(2).astype(str))
    columns = [
        days,
        amounts,
        generator.choice(["red", "green", "blue"], count),
        *generator.integers(99, size=(5, count)),
    ]
    np.savetxt(path, np.stack(columns, axis=1), "%s", ",")
    return path


def table_growth(root: Path) -> None:
    paths = [write_table(root / f"{count}.csv", count) for count in TABLE_COUNTS]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        results = pool.map(measure_first_load, paths, chunksize=1)
    rows = [
        (
            f"{count:,}",
            f"{duration(seconds)} ({seconds / results[0][0]:.1f}x)",
            f"{peak:.0f} MiB ({peak / results[0][1]:.1f}x)",
        )
        for count, (seconds, peak) in zip(TABLE_COUNTS, results, strict=True)
    ]
    report(("rows of 8 typed columns", "first load", "peak memory"), rows)


def image_folder(path: Path) -> None:
    """One pass with a worker on each core, which torchvision repeats in every epoch."""
    from torch.utils.data import DataLoader
    from torchvision import datasets, transforms

    resize = transforms.Resize(SIZE, transforms.InterpolationMode.BICUBIC)
    steps = transforms.Compose([resize, transforms.CenterCrop(SIZE), transforms.PILToTensor()])
    list(DataLoader(datasets.ImageFolder(path, steps), batch_size=20, num_workers=len(os.sched_getaffinity(0))))


def compare(
    title: str, path: Path, size: int | None, peer: str, run_peer: Callable[[], object], typed: bool = False
) -> tuple[str, ...]:
    def again() -> None:
        os.environ["DSRF_CACHE"] = str(path.parent / "cache")
        load_data(path, size, typed=typed)[:]

    seconds = race({"first": partial(load_afresh, path, size, typed), "again": again, "peer": run_peer}, repeats=3)
    ours = (f"{duration(seconds[key])} ({seconds['peer'] / seconds[key]:,.2f}x)" for key in ("first", "again"))
    return title, peer, duration(seconds["peer"]), *ours


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        small = [write_images(root / str(count), count, (178, 218)) for count in COUNTS]
        growth(small)
        table_growth(root)
        large, table = write_images(root / "large", 20, (4000, 3000)), root / "table.csv"
        np.savetxt(table, np.random.default_rng(0).normal(size=(100_000, 10)), "%.6f", ",")
        rows = [
            compare("1,000 JPEGs of 178 x 218", small[0], SIZE, "ImageFolder", partial(image_folder, small[0])),
            compare("20 JPEGs of 4000 x 3000", large, SIZE, "ImageFolder", partial(image_folder, large)),
            compare("CSV of 100,000 x 10", table, None, "numpy.loadtxt", partial(np.loadtxt, table, delimiter=",")),
            compare(
                "the same, with types", table, None, "numpy.loadtxt", partial(np.loadtxt, table, delimiter=","), True
            ),
        ]
        report(("data", "peer", "peer's time", "first load (speed-up)", "later loads (speed-up)"), rows)


if __name__ == "__main__":
    main()
