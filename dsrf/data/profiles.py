"""What the values of each channel are like, where a float32 over its standard deviation would not do them justice."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_OUTLYING_SHARE, _MAX_OUTLYING_ROWS = 0.01, 100  # More rows than this are a mode of the data.
_MIN_ROWS = 20
_GAP = 10  # Times the range of the other values. A heavy tail thins out with no such gap.
_MIN_LEVELS = 256
_JITTER = 1e-12  # A channel that varies by less than this share of its values is a constant with rounding errors.
_ALL_WHOLE = 2**23  # Every float32 from here on is a whole number.


class Outlier(NamedTuple):
    row: int
    channel: int
    value: float


@dataclass(frozen=True)
class Profile:
    """Each array has one entry for each channel."""

    low: np.ndarray
    high: np.ndarray
    """The range without outliers."""
    outliers: list[Outlier]
    """The farthest value of each row and channel that has any."""
    whole: np.ndarray
    """Whether it varies, and holds whole numbers alone."""
    needs_float64: np.ndarray
    """Whether its offset is so large that float32 has too few values in its range."""


def profile_of(blocks: Iterable[np.ndarray], count: int) -> Profile:
    """`blocks` are `count` finite rows `(n, C, ...)` in all."""
    spare = int(np.clip(count * _OUTLYING_SHARE, 1, _MAX_OUTLYING_ROWS)) if count >= _MIN_ROWS else 0
    above, below = _Tail(spare + 1), _Tail(spare + 1)
    whole = exact = np.array(True)
    for block in blocks:
        values = block.reshape(*block.shape[:2], -1)
        above.add(values.max(axis=2).astype(np.float64))
        below.add(-values.min(axis=2).astype(np.float64))
        if values.dtype.kind == "f" and whole.any():
            whole = whole & (values == values.round()).all(axis=(0, 2))
        if not np.can_cast(values.dtype, np.float32) and exact.any():
            exact = exact & (values == values.astype(np.float32)).all(axis=(0, 2))
    high, low = above.edge(-below.sorted()[0]), -below.edge(-above.sorted()[0])
    outliers = above.beyond(high) + [one._replace(value=-one.value) for one in below.beyond(-low)]
    size, span = np.maximum(abs(low), abs(high)), high - low
    needs_float64 = ~exact & (span > _JITTER * size) & (span < _MIN_LEVELS * np.spacing(size.astype(np.float32)))
    is_telling = values.dtype.kind != "f" or needs_float64 | (np.minimum(abs(low), abs(high)) < _ALL_WHOLE)
    return Profile(low, high, sorted(outliers), whole & (span > 0) & is_telling, needs_float64)


class _Tail:
    """The `size` largest of each channel's values, of which each row has one."""

    def __init__(self, size: int) -> None:
        self._size, self._seen = size, 0
        self._values: list[np.ndarray] = []
        self._rows: list[np.ndarray] = []

    def add(self, values: np.ndarray) -> None:
        self._values.append(values)
        self._rows.append(np.broadcast_to(np.arange(self._seen, self._seen + len(values))[:, None], values.shape))
        self._seen += len(values)
        if sum(map(len, self._values)) > 4 * self._size:
            self._prune()

    def sorted(self) -> np.ndarray:
        self._prune()
        return np.sort(self._values[0], axis=0)

    def edge(self, other_end: np.ndarray) -> np.ndarray:
        """The last value before the first wide gap. A channel that is nearly always constant has no range to go by."""
        values = self.sorted()
        is_gap = (np.diff(values, axis=0) > _GAP * (values[:-1] - other_end)) & (values[0] > other_end)
        first = np.concatenate([is_gap, np.ones_like(values[:1], bool)]).argmax(axis=0)
        return values[first, np.arange(len(first))]

    def beyond(self, edge: np.ndarray) -> list[Outlier]:
        (values,), (rows,) = self._values, self._rows
        return [Outlier(int(rows[at, one]), int(one), float(values[at, one])) for at, one in np.argwhere(values > edge)]

    def _prune(self) -> None:
        values, rows = np.concatenate(self._values), np.concatenate(self._rows)
        kept = np.argpartition(values, -self._size, axis=0)[-self._size :]
        self._values, self._rows = [np.take_along_axis(values, kept, 0)], [np.take_along_axis(rows, kept, 0)]
