"""From many image files to rows of one size, decoded in parallel."""

import os
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from posixpath import splitext
from typing import IO, TypeVar

import numpy as np

from dsrf.data.dataset import Provenance, Skipped
from dsrf.data.files import File, Location
from dsrf.data.images import decoding
from dsrf.data.images.resizing import Size, choose_fit
from dsrf.data.reading import SKIP_BAD, Reading
from dsrf.data.settings import DataSettings
from dsrf.errors import InputError
from dsrf.progress import Task

T = TypeVar("T")
U = TypeVar("U")

_MAX_THREADS = 8
_JOB_FILES = 32


def read_pictures(
    reading: Reading, source: Location, files: Sequence[File], settings: DataSettings, class_of_folder: dict[str, str]
) -> Reading:
    """Fill `reading` with `files`. Every header is read first, so that most bad files are refused before long work."""

    def attempt(file: File, work: Callable[[IO[bytes]], T]) -> T | Skipped:
        try:
            with source.open(file) as stream:
                return work(stream)
        except decoding.BadImageError as error:
            if settings.skip_bad:
                return Skipped(file.name, str(error))
            raise InputError(
                f"Cannot use {source.origin(file)}: {error}. Fix or remove it, or skip such files with {SKIP_BAD}."
            ) from None

    usable, grey = [], True
    sizes: Counter[Size] = Counter()
    with Task(f"Checking {source.name}", len(files), "images") as task:
        for file in files:
            found = attempt(file, decoding.outline)
            task.advance()
            if isinstance(found, Skipped):
                reading.skipped.append(found)
                continue
            usable.append(file)
            sizes[found.size] += 1
            grey = grey and found.grey
            if found.animated:
                reading.skipped.append(Skipped(f"later frames of {file.name}", "only the first frame is read"))
    if not usable:
        return reading
    fit = choose_fit(sizes, settings, source.path, reading.notes)

    def decode(job: Sequence[File]) -> list[np.ndarray | Skipped]:
        return [attempt(file, lambda stream: decoding.decode(stream, fit, grey)) for file in job]

    def blocks() -> Iterator[np.ndarray]:
        step = min(_JOB_FILES, fit.block_rows, 1 + len(usable) // _MAX_THREADS)
        jobs = [usable[start : start + step] for start in range(0, len(usable), step)]
        lost: list[Skipped] = []
        for results in _in_parallel(decode, jobs):
            lost += [result for result in results if isinstance(result, Skipped)]
            yield np.array([result for result in results if not isinstance(result, Skipped)])
        reading.skipped += lost
        names = {entry.what for entry in lost}
        kept = [file for file in usable if file.name not in names]
        reading.provenance = Provenance(tuple(splitext(file.name)[0] for file in kept), cropped=fit.crops(sizes))
        if class_of_folder:
            reading.label(np.array([class_of_folder[file.folder] for file in kept]))

    reading.count, reading.blocks = len(usable), blocks()
    return reading


def _in_parallel(work: Callable[[T], U], jobs: Sequence[T]) -> Iterator[U]:
    """Results in order, with few in flight. Threads are enough, as Pillow decodes and resizes without the GIL."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = min(cores, _MAX_THREADS)
    pending: deque[Future[U]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for job in jobs:
            pending.append(pool.submit(work, job))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
