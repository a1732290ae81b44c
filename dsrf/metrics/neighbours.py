"""Precision and recall by nearest neighbours (Kynkaanniemi and others, "Improved Precision and Recall Metric")."""

from collections.abc import Iterator

import numpy as np

from dsrf.data import Dataset

_NEIGHBOURS = 3
_BLOCK_ROWS = 512


def squared_distances(x: np.ndarray, y: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """The matrix of squared distances from `x` `(n, F)` to `y` `(m, F)`, a block of its rows at a time."""
    centre = y.mean(axis=0)  # |x|^2 + |y|^2 - 2 x.y loses its digits far from the origin.
    y = y - centre
    lengths = np.einsum("ij,ij->i", y, y)
    for start in range(0, len(x), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        block = x[rows] - centre
        distances = (-2 * block) @ y.T
        distances += lengths
        distances += np.einsum("ij,ij->i", block, block)[:, None]
        yield rows, distances


def nearest_images(queries: np.ndarray, images: Dataset) -> np.ndarray:
    """For each of `queries`, the one of `images` that is nearest in pixels."""
    flat = queries.reshape(len(queries), -1).astype(np.float32)
    least, found = np.full(len(queries), np.inf), np.empty_like(queries)
    for batch in images.batches(max(1, 2**22 // flat.shape[1])):
        for rows, distances in squared_distances(flat, batch.reshape(len(batch), -1).astype(np.float32)):
            nearer = distances.min(axis=1) < least[rows]
            found[rows][nearer] = batch[distances.argmin(axis=1)[nearer]]
            least[rows] = np.minimum(least[rows], distances.min(axis=1))
    return found


def precision_and_recall(samples: np.ndarray, reference: np.ndarray) -> tuple[float, float]:
    """The share of samples within the reference's support, and the share of the reference within the samples'.

    The support of a set of features is the union of balls that reach from each row to its third nearest neighbour.
    """
    sample_radii, reference_radii = _squared_radii(samples), _squared_radii(reference)
    precise, recalled = np.empty(len(samples), bool), np.zeros(len(reference), bool)
    for rows, block in squared_distances(samples, reference):
        precise[rows] = (block <= reference_radii).any(axis=1)
        recalled |= (block <= sample_radii[rows, None]).any(axis=0)
    return float(precise.mean()), float(recalled.mean())


def _squared_radii(features: np.ndarray) -> np.ndarray:
    blocks = (np.partition(block, _NEIGHBOURS, axis=1) for _, block in squared_distances(features, features))
    return np.concatenate([block[:, _NEIGHBOURS].copy() for block in blocks])  # Place 0 is the row itself.
