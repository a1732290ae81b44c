"""Reading a memory-mapped array without coming to hold it."""

import mmap
from collections.abc import Iterator

import numpy as np

BLOCK_BYTES = 4 * 2**20
_SMALL_BYTES = 64 * 2**20  # Up to here, holding the pages is cheaper than mapping them again.
_SCATTERED_ROWS = 16  # The system may map megabytes around each row that is touched.


def block_rows(array: np.ndarray) -> int:
    """How many rows are few enough to convert in memory."""
    return max(1, BLOCK_BYTES // max(1, array[:1].nbytes))


def blocks_of(array: np.ndarray) -> Iterator[np.ndarray]:
    step = block_rows(array)
    for start in range(0, len(array), step):
        yield array[start : start + step]
        _release(array)


def kept_blocks(array: np.ndarray, keep: np.ndarray) -> Iterator[np.ndarray]:
    """`blocks_of` the rows that the mask `keep` marks."""
    start = 0
    for block in blocks_of(array):
        own = keep[start : start + len(block)]
        start += len(block)
        if own.any():
            yield block if own.all() else block[own]


def copy_rows(array: np.ndarray, rows: np.ndarray | slice | int) -> np.ndarray:
    """A writable copy of `array[rows]`."""
    if _large_map(array) and isinstance(rows, np.ndarray) and rows.ndim == 1 and len(rows) > _SCATTERED_ROWS:
        return np.concatenate(
            [copy_rows(array, part) for part in np.array_split(rows, -(len(rows) // -_SCATTERED_ROWS))]
        )
    is_copied = isinstance(rows, np.ndarray) and rows.ndim > 0  # By the indexing itself.
    copy = (np.asarray if is_copied else np.array)(array[rows], order="C")
    _release(array)
    return copy


def _release(array: np.ndarray) -> None:
    """The pages stay in the system's cache while there is room, and no longer count as this process's memory."""
    if mapped := _large_map(array):
        mapped.madvise(mmap.MADV_DONTNEED)


def _large_map(array: np.ndarray) -> mmap.mmap | None:
    owner: object = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if not isinstance(owner, mmap.mmap) or len(owner) <= _SMALL_BYTES or not hasattr(mmap, "MADV_DONTNEED"):
        return None
    return None if array.flags.writeable else owner  # A private map would lose what was written to it.
