"""From many image files to rows of one size, decoded in parallel."""

import math
import os
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from posixpath import splitext
from typing import IO, TypeVar

import numpy as np

from dsrf.data.dataset import Provenance, Skipped
from dsrf.data.files import File, Location
from dsrf.data.images import decoding
from dsrf.data.images.levels import SAMPLED_VALUES, Levels, Range
from dsrf.data.images.resizing import Size, choose_fit
from dsrf.data.reading import SKIP_BAD, Reading
from dsrf.data.settings import DataSettings
from dsrf.errors import InputError
from dsrf.progress import Task

T = TypeVar("T")
U = TypeVar("U")

_MAX_THREADS = 8
_JOB_FILES = 32
_DARK = 64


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

    usable, deep, grey, deep_colour = [], dict[str, list[File]](), True, True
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
            if found.deep:
                deep.setdefault(found.deep, []).append(file)
            grey, deep_colour = grey and found.grey, deep_colour and found.deep_colour
            if found.animated:
                reading.skipped.append(Skipped(f"later frames of {file.name}", "only the first frame is read"))
    if not usable:
        return reading
    fit = choose_fit(sizes, settings, source.path, reading)

    ranges = _deep_ranges(reading, deep, attempt, settings) if settings.revised else {}

    def decode(job: Sequence[File]) -> list[np.ndarray | Skipped]:
        return [attempt(file, lambda stream: decoding.decode(stream, fit, grey, ranges)) for file in job]

    def blocks() -> Iterator[np.ndarray]:
        step = min(_JOB_FILES, fit.block_rows, 1 + len(usable) // _MAX_THREADS)
        jobs = [usable[start : start + step] for start in range(0, len(usable), step)]
        lost: list[Skipped] = []
        brightest = 0
        for results in _in_parallel(decode, jobs):
            lost += [result for result in results if isinstance(result, Skipped)]
            yield (block := np.array([result for result in results if not isinstance(result, Skipped)]))
            brightest = max(brightest, block.max(initial=0))
        if deep_colour and brightest < _DARK:
            reading.warnings.append(
                "The images are dark: only the upper 8 of their 16 bits of colour are read, and those reach "
                f"{brightest} of 255. To keep their contrast, save them as one uint16 array with numpy.save."
            )
        reading.skipped += lost
        names = {entry.what for entry in lost}
        kept = [file for file in usable if file.name not in names]
        stems, bounds = tuple(splitext(file.name)[0] for file in kept), next(iter(ranges.values()), None)
        reading.provenance = Provenance(stems, cropped=fit.crops(sizes), pixel_range=bounds)
        if class_of_folder:
            reading.label(np.array([class_of_folder[file.folder] for file in kept]))

    reading.count, reading.blocks = len(usable), blocks()
    return reading


def _deep_ranges(
    reading: Reading, deep: dict[str, list[File]], attempt: Callable[..., Levels | Skipped], settings: DataSettings
) -> dict[str, Range]:
    """One range for all deep files of a type, so that a dark picture stays darker than a bright one."""
    if settings.pixel_range:
        if not deep:
            reading.warnings.append("data.pixel_range has no effect on these images, as none is grey of over 8 bits.")
        return dict.fromkeys(deep, settings.pixel_range)
    ranges = {}
    for kind, files in deep.items():
        measure, parts = partial(decoding.levels, count=math.ceil(SAMPLED_VALUES / len(files))), []
        with Task("Finding black and white", len(files), "images") as task:
            for found in _in_parallel(partial(attempt, work=measure), files):
                parts += [found] if isinstance(found, Levels) else []
                task.advance()
        if parts:
            ranges[kind] = (levels := Levels.joined(parts)).contrasting_range()
            if ranges[kind] != (0, 65535):  # The type's own range is no guess.
                reading.notes.append(f"{levels.told(ranges[kind])}.")
    return ranges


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
