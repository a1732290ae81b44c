"""Precision and recall by nearest neighbours (Kynkaanniemi and others, "Improved Precision and Recall Metric")."""

from collections.abc import Iterator

import numpy as np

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


class Support:
    """Where a set of features lies: the union of balls that reach from each row to its third nearest neighbour."""

    def __init__(self, features: np.ndarray) -> None:
        self.features = features
        self.squared_radii = np.concatenate(
            [
                np.partition(block, _NEIGHBOURS, axis=1)[:, _NEIGHBOURS].copy()  # Place 0 is the row itself.
                for _, block in squared_distances(features, features)
            ]
        )


def precision_and_recall(samples: Support, reference: Support) -> tuple[float, float]:
    """The share of samples within the reference's support, and the share of the reference within the samples'."""
    precise = np.empty(len(samples.features), bool)
    recalled = np.zeros(len(reference.features), bool)
    for rows, block in squared_distances(samples.features, reference.features):
        precise[rows] = (block <= reference.squared_radii).any(axis=1)
        recalled |= (block <= samples.squared_radii[rows, None]).any(axis=0)
    return float(precise.mean()), float(recalled.mean())
