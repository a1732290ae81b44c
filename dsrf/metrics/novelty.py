"""Whether samples are copies of training rows."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dsrf.data import Dataset
from dsrf.metrics.neighbours import squared_distances
from dsrf.metrics.points import column_units
from dsrf.metrics.scores import check_count, check_finite, check_shape, pick_rows

_QUERIES = 1000
_LEVEL_AXES = 32
_CLOSE = 0.05
_BATCH_ROWS = 2048


def novelty(
    samples: Dataset | np.ndarray, training: Dataset | np.ndarray, held_out: Dataset | np.ndarray
) -> dict[str, Any]:
    """Compare how near samples and held-out rows lie to their nearest training row. All are in the data's own units.

    Held-out rows show how near an honest new row comes. Up to 1,000 of each are looked up among all training rows,
    with a table's numbers standardised. Another level, or a gap for a value, counts as 1. The keys:

    - `sample_distance`, `held_out_distance`: the median distances.
    - `sample_close_share`, `held_out_close_share`: the shares that are as near as the nearest 5% of held-out rows.
    - `sample_equal_share`, `held_out_equal_share`: the shares that equal a training row.
    - `copies`: whether the first share exceeds the second by 5 points and three standard errors.
    - `sample_percentiles`, `held_out_percentiles`: the distances' percentiles 0 to 100.
    """
    if isinstance(training, Dataset) and training.schema and isinstance(samples, np.ndarray):
        samples = Dataset(samples, "the samples")
    samples, training, held_out = (
        rows if isinstance(rows, Dataset) else Dataset.from_array(rows) for rows in (samples, training, held_out)
    )
    ours, theirs = (_nearest(rows.take(pick_rows(rows, _QUERIES)), training) for rows in (samples, held_out))
    limit = np.quantile(theirs, _CLOSE)
    close, expected = float((ours <= limit).mean()), float((theirs <= limit).mean())
    error = math.sqrt(expected * (1 - expected) * (1 / len(ours) + 1 / len(theirs)))
    return {
        "sample_distance": float(np.median(ours)),
        "held_out_distance": float(np.median(theirs)),
        "sample_close_share": close,
        "held_out_close_share": expected,
        "sample_equal_share": float((ours == 0).mean()),
        "held_out_equal_share": float((theirs == 0).mean()),
        "copies": close > expected + _CLOSE + 3 * error,
        "sample_percentiles": np.percentile(ours, range(101)).tolist(),
        "held_out_percentiles": np.percentile(theirs, range(101)).tolist(),
    }


def _nearest(rows: np.ndarray, training: Dataset) -> np.ndarray:
    """Each row's distance to the nearest training row."""
    check_shape(rows, training.row_shape)
    check_count(len(rows))
    flat = _COORDINATES.get(training.kind, _standardised)(training)
    queries = flat(rows)
    check_finite(queries)
    nearest = np.full(len(queries), np.inf)
    for batch in map(flat, training.batches(max(1, min(_BATCH_ROWS, 2**24 // queries.shape[1])))):
        for block, distances in squared_distances(queries, batch):
            # Measured again by subtraction, so that a copy is at exactly 0.
            exact = np.linalg.norm(queries[block] - batch[distances.argmin(axis=1)], axis=1)
            nearest[block] = np.minimum(nearest[block], exact)
    return nearest


_Coordinates = Callable[[np.ndarray], np.ndarray]


def _pixels(training: Dataset) -> _Coordinates:
    return lambda batch: (batch / 255).reshape(len(batch), -1)


def _standardised(training: Dataset) -> _Coordinates:
    mean, scale = column_units(training.take(pick_rows(training, 50_000)))
    return lambda batch: ((batch - mean) / scale).reshape(len(batch), -1)


def _typed(training: Dataset) -> _Coordinates:
    rows, maps = training.take(pick_rows(training, 50_000)), []
    for at, column in enumerate(training.schema):
        if column.type != "id":
            maps.append((at, _levels(len(column.levels)) if column.has_levels else _values(rows[:, at])))
    return lambda batch: np.concatenate([place(batch[:, at]) for at, place in maps], axis=1)


def _levels(count: int) -> _Coordinates:
    """Points 1 apart, or nearly so where there are many. The last two are for an unknown level and a gap."""
    many = count + 2 > _LEVEL_AXES
    points = np.random.default_rng(0).normal(size=(count + 2, _LEVEL_AXES)) if many else np.eye(count + 2)
    points /= math.sqrt(2) * np.linalg.norm(points, axis=1, keepdims=True)
    return lambda cells: points[np.nan_to_num(cells, nan=-1).astype(np.int64)]


def _values(known: np.ndarray) -> _Coordinates:
    filled = known[~np.isnan(known)]
    mean, scale = column_units(filled) if len(filled) else (0, 1)
    return lambda cells: np.stack([np.nan_to_num((cells - mean) / scale), np.isnan(cells)], axis=1)


_COORDINATES = {"images": _pixels, "table": _typed}
