"""Episodes in a zarr store of version 2 or 3, as a folder or a zip."""

import math
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from dsrf.data.episodes.named_arrays import ENDS, back_to_back
from dsrf.data.episodes.recording import Field, Recording
from dsrf.data.files import Location, explained_read
from dsrf.data.paging import BLOCK_BYTES
from dsrf.errors import InputError
from dsrf.progress import warn

_MARKS = (".zgroup", "zarr.json")


def read(source: Location) -> Recording | None:
    with explained_read(source.path):
        root = _root(source.path)
    if root is None:
        return None
    try:
        import zarr
        from zarr.storage import LocalStore, ZipStore
    except ImportError as error:
        raise InputError(
            f"{source.path} is a zarr store ({error}). Install its library: pip install 'zarr>=3.1'."
        ) from None
    # zarr warns of each stray file, such as a README.
    with explained_read(source.path, KeyError, TypeError), warnings.catch_warnings(action="ignore"):
        store = LocalStore(source.path) if source.path.is_dir() else ZipStore(source.path, mode="r")
        source.callback(store.close)
        members = zarr.open_group(store, mode="r", path=root).members(max_depth=None)
    arrays = {
        name: Field(member.shape, member.dtype, partial(_blocks, member, f"{name} in {source.path}"))
        for name, member in sorted(members)
        if isinstance(member, zarr.Array)
    }
    if recording := back_to_back(str(source.path), "zarr", arrays):
        return recording
    raise InputError(f"{source.path} has no array {ENDS}. Add one that holds the row after each episode's last.")


def _root(path: Path) -> str | None:
    """Where the store's top group lies. A zip may hold the store's folder, or just its contents."""
    if path.is_dir():
        return "" if any((path / mark).is_file() for mark in _MARKS) else None
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        groups = [name.parts[:-1] for name in map(PurePosixPath, archive.namelist()) if name.name in _MARKS]
    return min(map("/".join, groups), key=len, default=None)


def _blocks(array: Any, origin: str) -> Iterator[np.ndarray]:
    chunk = array.chunks[0]  # Whole chunks, so that none is unpacked twice.
    step = chunk * max(1, BLOCK_BYTES // max(1, chunk * array.dtype.itemsize * math.prod(array.shape[1:])))
    with explained_read(origin):
        if array.shards is None and (absent := array.nchunks - array.nchunks_initialized):
            warn(
                f"{origin} has no file for {absent:,} of its {array.nchunks:,} chunks, which read as "
                f"{array.fill_value}. If those steps should hold other values, copy the store again."
            )
        for start in range(0, array.shape[0], step):
            yield array[start : start + step]
