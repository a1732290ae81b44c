"""Decoded rows, kept in one file for each source and settings.

The file holds the rows, the labels, a JSON footer and that footer's length. Being one file, it appears whole or
not at all, and a process that has it mapped keeps its rows even if another replaces it.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from filelock import FileLock, Timeout

from dsrf.data.dataset import Dataset
from dsrf.data.files import Location
from dsrf.data.limits import in_units
from dsrf.data.reading import Reading, dataset_of
from dsrf.data.settings import DataSettings
from dsrf.errors import InputError
from dsrf.progress import Task, note
from dsrf.settings import to_table
from dsrf.store.atomic import explained_write, remove_partial_files, replacing
from dsrf.store.cache import cache_folder
from dsrf.store.formats import Format

# Raise the version whenever a reader starts to give other rows for the same file.
_FORMAT = Format("rows", 4)
_LENGTH_BYTES = 8
_MOVE = "Set the environment variable DSRF_CACHE to another folder"


def cached(source: Location, settings: DataSettings, read: Callable[[Location, DataSettings], Reading]) -> Dataset:
    """The dataset that `read` makes of `source`, read only if the cache has none from the source as it is now."""
    key = json.dumps(_FORMAT.stamp({**to_table(settings), "path": str(source.path.resolve())}))
    entry = cache_folder() / "data" / hashlib.sha256(key.encode()).hexdigest()[:32] / "rows"
    stamp = source.stamp()  # Taken first, so that a change during the reading shows next time.
    if dataset := _load(entry, source, stamp):
        return dataset
    with locked(entry.parent), explained_write(entry):
        if dataset := _load(entry, source, stamp):  # Another process filled it while this one waited.
            return dataset
        remove_partial_files(entry.parent)
        reading = read(source, settings)
        if reading.in_place is not None:
            return dataset_of(reading.in_place, source.name, reading.labels, reading.facts())
        with replacing(entry) as temporary, temporary.open("wb") as stream:
            written = _write_rows(stream, reading, source)
            if reading.labels is not None:
                stream.write(reading.labels.astype("<i8").data)
            neighbours = {str(path): Location(path).stamp() for path in source.neighbours}
            facts = {**reading.facts(), **written, "stamp": stamp, "neighbours": neighbours}
            footer = json.dumps(facts).encode()
            stream.write(footer + len(footer).to_bytes(_LENGTH_BYTES, "little"))
        return _map(entry, source.name)[0]


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the only writer in a folder of the cache. The system frees the lock of a process that is killed."""
    lock = FileLock(folder / "lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except Timeout:
        note("Waiting for another process that is reading the same data.")
        lock.acquire()
    except OSError as error:
        raise InputError(f"Cannot write to the cache {cache_folder()}: {error.strerror}. {_MOVE}.") from None
    try:
        yield
    finally:
        lock.release()


def _write_rows(stream: IO[bytes], reading: Reading, source: Location) -> dict[str, Any]:
    """Write the blocks one by one, and give the shape, the type and the SHA-256 of them all."""
    count, digest = 0, hashlib.sha256()
    with Task(f"Reading {source.name}", reading.count, "rows") as task:
        for block in filter(len, reading.blocks):
            if count == 0:
                row_shape, dtype = block.shape[1:], block.dtype
                _check_space(source, reading.count * block[0].nbytes, images=block.dtype == np.uint8)
            content = np.ascontiguousarray(block).data
            stream.write(content)
            digest.update(content)
            count += len(block)
            task.advance(len(block))
    if count == 0:
        raise InputError(f"Nothing in {source.path} can be used: every row or image is bad. Give --data other files.")
    return {"shape": (count, *row_shape), "dtype": dtype.str, "digest": digest.hexdigest()}


def _check_space(source: Location, needed: int, images: bool) -> None:
    if needed > (free := shutil.disk_usage(cache_folder()).free):
        raise InputError(
            f"{source.path} needs {in_units(needed)} in the cache {cache_folder()}, where {in_units(free)} are free. "
            f"{_MOVE}{', or give a smaller --size or data.max_size' if images else ''}."
        )


def _load(entry: Path, source: Location, stamp: str) -> Dataset | None:
    """None if the entry is absent, stale or damaged: each is fixed by reading the source again."""
    try:
        dataset, facts = _map(entry, source.name)
        neighbours = {path: Location(Path(path)).stamp() for path in facts["neighbours"]}
        return dataset if (facts["stamp"], facts["neighbours"]) == (stamp, neighbours) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _map(entry: Path, name: str) -> tuple[Dataset, dict[str, Any]]:
    """The entry's rows, and its footer."""
    with entry.open("rb") as stream:
        end = stream.seek(-_LENGTH_BYTES, os.SEEK_END)
        length = int.from_bytes(stream.read(), "little")
        if length > end:
            raise ValueError("the footer is longer than the file")
        start = stream.seek(end - length)
        facts = json.loads(stream.read(length))
        rows = np.memmap(stream, np.dtype(facts["dtype"]), "r", shape=tuple(facts["shape"]))
        stream.seek(rows.nbytes)
        labels = np.fromfile(stream, "<i8", len(rows)) if facts["classes"] else None
        if stream.tell() != start:
            raise ValueError("the rows do not end where the footer starts")
    return dataset_of(rows, name, labels, facts), facts
