"""The sliced Wasserstein-2 distance between two sets of points."""

import math

import numpy as np

_PLANE_DIRECTIONS = 256
_BLOCK_VALUES = 2**18  # A block of projections stays in the processor's cache from the product to the sum.
_STORED_VALUES = 2**26  # 256 MB of the reference's sorted projections; any beyond are sorted again on each call.


def directions(dimension: int, max_count: int, seed: int) -> np.ndarray:
    """At most `max_count` unit vectors, float32 `(count, dimension)`, spread more evenly than independent draws are."""
    if dimension == 1:
        return np.ones((1, 1), np.float32)
    rng = np.random.default_rng(seed)
    if dimension == 2:
        count = min(max_count, _PLANE_DIRECTIONS)
        angles = (np.arange(count) + rng.random()) * np.pi / count
        return np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)
    width = min(max_count, dimension)
    frames = np.linalg.qr(rng.standard_normal((math.ceil(max_count / width), dimension, width))).Q
    return frames.transpose(0, 2, 1).reshape(-1, dimension)[:max_count].astype(np.float32)


class SlicedWasserstein:
    """`sqrt(mean over directions of the integral of (F^-1(u) - G^-1(u))^2 du)`, against one reference `(m, d)`.

    `F^-1` and `G^-1` are the quantile functions of the two sets' projections. At equal counts the integral is the mean
    squared difference between the sorted projections.
    """

    def __init__(self, reference: np.ndarray, directions: np.ndarray) -> None:
        self._reference = _by_column(reference)
        self._directions = directions
        self._stored = _sorted(directions[: _STORED_VALUES // len(reference)], self._reference)

    def __call__(self, points: np.ndarray) -> float:
        n, m = len(points), self._reference.shape[1]
        columns = _by_column(points)
        if n != m:
            ours, theirs, widths = _common_steps(n, m)
        # Wide points are read again for each block, so they get more directions in one.
        block = max(_BLOCK_VALUES // max(n, m), min(len(columns), 64))
        total = 0.0
        for start in range(0, len(self._directions), block):
            chosen = self._directions[start : start + block]
            reference = self._stored[start : start + block]
            if len(reference) < len(chosen):
                reference = _sorted(chosen, self._reference)
            differences = _sorted(chosen, columns)
            if n == m:
                differences -= reference
            else:
                differences = differences.take(ours, axis=1)
                differences -= reference.take(theirs, axis=1)
                differences *= widths
            total += float(np.einsum("ij,ij->i", differences, differences).sum(dtype=np.float64))
        return math.sqrt(total / len(self._directions) / (n if n == m else 1))


def _by_column(points: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(points.T, dtype=np.float32)


def _sorted(directions: np.ndarray, columns: np.ndarray) -> np.ndarray:
    projections = directions @ columns
    projections.sort(axis=1)
    return projections


def _common_steps(n: int, m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each interval on which both quantile functions are flat: the two ranks, and the root of its width."""
    edges = np.sort(np.concatenate([np.arange(n) * m, np.arange(m) * n]))  # In units of 1 / (n m), so exact.
    widths = np.diff(edges, append=n * m)
    edges, widths = edges[widths > 0], widths[widths > 0]
    return edges // m, edges // n, np.sqrt(widths / (n * m)).astype(np.float32)
