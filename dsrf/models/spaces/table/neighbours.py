"""An order for a category's rare levels, in which those whose rows are alike lie side by side."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.stats import rankdata

from dsrf.schema.columns import Column

_COMPARED_PAIRS = 256**2  # A wider table is cut into blocks of columns, so that the work does not grow as its square.
_MIN_BLOCK = 32


class Neighbours:
    """What some rows hold in the columns around each one. It is quickest when asked from left to right."""

    def __init__(self, rows: np.ndarray, schema: Sequence[Column]) -> None:
        self._rows, self._schema = rows, schema
        self._width = min(len(schema), max(_MIN_BLOCK, _COMPARED_PAIRS // len(schema)))
        self._start = -1

    def order_of(self, at: int, levels: np.ndarray) -> np.ndarray:
        """The order of the sorted `levels` of a column along the first principal axis of their rows' means."""
        self._load(min(at - at % self._width, len(self._schema) - self._width))
        holding = np.flatnonzero(np.isin(self._rows[:, at], levels))
        places = np.searchsorted(levels, self._rows[holding, at])
        members = csr_array((np.ones(len(holding)), (places, holding)), shape=(len(levels), len(self._rows)))
        sums, sizes = members @ self._features, np.bincount(places, minlength=len(levels))[:, None]
        sums = sums[:, self._owners != at] if self._width > 1 else sums
        sums -= sizes * sums.sum(axis=0) / max(1, len(holding))
        axis = _principal_axis(sums / np.sqrt(sizes + 1))
        return np.argsort(((sums / sizes.clip(1)) @ axis).round(6), kind="stable")

    def _load(self, start: int) -> None:
        if start != self._start:
            block = range(start, start + self._width)
            features = [_features(self._rows[:, at], self._schema[at]) for at in block]
            self._start, self._features = start, np.concatenate(features, axis=1)
            self._owners = np.repeat(block, [part.shape[1] for part in features])


def standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / values.std(axis=0).clip(1e-9)


def _features(cells: np.ndarray, column: Column) -> np.ndarray:
    """A column as a few centred numbers: its ranks, or whether it holds each of its commonest levels."""
    cells = np.nan_to_num(cells, nan=-1)
    if not column.has_levels:
        return standardised(rankdata(cells)[:, None]) * (column.type != "id")
    levels, counts = np.unique(cells, return_counts=True)
    members = cells[:, None] == levels[np.argsort(-counts, kind="stable")[:8]]
    return members - members.mean(axis=0)


def _principal_axis(matrix: np.ndarray) -> np.ndarray:
    """The first right singular vector, from the smaller of the two Gram matrices."""
    if len(matrix) < matrix.shape[1]:
        axis = np.linalg.eigh(matrix @ matrix.T).eigenvectors[:, -1] @ matrix
        axis /= np.linalg.norm(axis) or 1
    else:
        axis = np.linalg.eigh(matrix.T @ matrix).eigenvectors[:, -1]
    return axis * np.sign(axis[np.abs(axis).argmax()])
