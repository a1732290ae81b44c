"""Arrays in files as memory maps, so that their size does not matter."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from dsrf.data.files import File, Location, scratch_file
from dsrf.data.limits import MAX_ARRAY_BYTES, check_expansion, in_units
from dsrf.errors import InputError


@dataclass(frozen=True)
class Stored:
    """One of the named arrays of a file or a folder, not yet read."""

    file: File
    shape: tuple[int, ...]
    dtype: np.dtype
    map: Callable[[], np.ndarray]
    map_packed: Callable[[], np.ndarray] | None = None
    """Where the file says what its values mean, as NetCDF does: those values as they are stored."""

    def rows(self, unpacked: bool) -> np.ndarray:
        return self.map_packed() if self.map_packed and not unpacked else self.map()


def map_array(
    source: Location, file: File, offset: int, shape: tuple[int, ...], dtype: np.dtype, order: Literal["C", "F"] = "C"
) -> np.ndarray:
    """The array after the first `offset` bytes, memory-mapped: where it lies, or from an unpacked copy in the cache."""
    origin = source.origin(file)
    claimed, claim = checked_size(origin, shape, dtype), _claim(shape, dtype)

    def check_length(held: int) -> None:
        if held != claimed:
            fault = f"cut off: {claim}, and {in_units(held)} follow" if held < claimed else f"too long: {claim}"
            raise InputError(f"{origin} is {fault}. Copy or download it again.")

    if path := source.plain_path(file):
        check_length(file.size - offset)
        return np.memmap(path, dtype, "r", offset, shape, order)
    check_expansion(origin, file.size, claimed)
    with scratch_file() as copy, source.open(file) as stream:
        stream.read(offset)
        while copy.tell() <= claimed and (piece := stream.read(2**20)):
            copy.write(piece)
        check_length(copy.tell())
        copy.flush()
        return np.memmap(copy, dtype, "r", 0, shape, order)


def checked_size(origin: str, shape: tuple[int, ...], dtype: np.dtype) -> int:
    """The bytes of an array that is neither empty nor past the limit."""
    size = math.prod(shape) * dtype.itemsize
    if size == 0 or min(shape, default=1) < 0:
        raise InputError(f"{origin} is empty: its shape is {shape}. Give --data a file with rows in it.")
    if size > MAX_ARRAY_BYTES:
        limit = in_units(MAX_ARRAY_BYTES)
        raise InputError(f"{origin} is past the limit of {limit}: {_claim(shape, dtype)}. Check the file.")
    return size


def spooled(blocks: Iterable[np.ndarray], shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Runs of rows as one array, mapped from a copy in the cache."""
    with scratch_file() as copy:
        for block in blocks:
            copy.write(block.tobytes())
        copy.flush()
        return np.memmap(copy, dtype, "r", 0, shape)


def plain_path(source: Location, file: File) -> Path:
    """The path of `file` on disk, for formats that need random access."""
    if path := source.plain_path(file):
        return path
    raise InputError(f"{source.origin(file)} cannot be read while it is packed. Unpack it, and give that file.")


def _claim(shape: tuple[int, ...], dtype: np.dtype) -> str:
    return f"its header claims shape {shape}, which is {in_units(math.prod(shape) * dtype.itemsize)}"
