"""Whether samples are copies of training rows."""

import math
from typing import Any

import numpy as np

from dsrf.data import Dataset
from dsrf.metrics.coordinates import coordinates
from dsrf.metrics.neighbours import squared_distances
from dsrf.metrics.scores import check_count, check_finite, check_shape, pick_rows

MAX_LOOKED_UP = 1000
_CLOSE = 0.05
_BATCH_ROWS = 2048


def novelty(
    samples: Dataset | np.ndarray, training: Dataset | np.ndarray, held_out: Dataset | np.ndarray
) -> dict[str, Any]:
    """Compare how near samples and held-out rows lie to their nearest training row. All are in the data's own units.

    Held-out rows show how near an honest new row comes. Up to 1,000 of each are looked up among all training rows,
    with a table's numbers standardised. Another level, or a missing value for a present one, counts as 1. The keys:

    - `sample_distance`, `held_out_distance`: the median distances.
    - `sample_close_share`, `held_out_close_share`: the shares that are as near as the nearest 5% of held-out rows.
    - `sample_equal_share`, `held_out_equal_share`: the shares that equal a training row.
    - `copies`: whether the first share exceeds the second by 5 points and three standard errors.
    - `sample_percentiles`, `held_out_percentiles`: the distances' percentiles 0 to 100.
    """
    if isinstance(training, Dataset) and isinstance(samples, np.ndarray):
        samples = Dataset(samples, "the samples")
    samples, training, held_out = (
        rows if isinstance(rows, Dataset) else Dataset.from_array(rows) for rows in (samples, training, held_out)
    )
    ours, theirs = (_nearest(rows.take(pick_rows(rows, MAX_LOOKED_UP)), training) for rows in (samples, held_out))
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
    flat = coordinates(training)
    queries = flat(rows)
    check_finite(queries)
    nearest = np.full(len(queries), np.inf)
    for batch in map(flat, training.batches(max(1, min(_BATCH_ROWS, 2**21 // max(queries.shape[1], rows[0].size))))):
        for block, distances in squared_distances(queries, batch):
            # Measured again by subtraction, so that a copy is at exactly 0.
            exact = np.linalg.norm(queries[block] - batch[distances.argmin(axis=1)], axis=1)
            nearest[block] = np.minimum(nearest[block], exact)
    return nearest
