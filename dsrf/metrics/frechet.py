"""The Frechet distance between Gaussians fitted to two sets of features."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dsrf.metrics.scores import check_count, check_finite

KEPT_ROWS = 5000
_LEADING_PCA_AXES = 64
_BLOCK_ROWS = 4096


@dataclass(frozen=True)
class Statistics:
    """The float64 mean `(F,)` and covariance `(F, F)` of `count` features, and some of them in random order."""

    count: int
    mean: np.ndarray
    covariance: np.ndarray
    kept: np.ndarray


def gather(batches: Iterable[np.ndarray]) -> Statistics:
    """Summarise a stream of `(n, F)` batches in constant memory. How it is cut into batches makes no difference."""
    rng = np.random.default_rng(0)
    count, keys = 0, np.empty(0)
    for block in _blocks(batches):
        check_finite(block)
        if count == 0:
            # Sums about a point near the mean, so that a large mean does not cancel the covariance's digits.
            origin, kept = block.mean(axis=0, dtype=np.float64), block[:0]
            first, second = np.zeros_like(origin), np.zeros((len(origin), len(origin)))
        shifted = block - origin
        count += len(block)
        first += shifted.sum(axis=0)
        second += shifted.T @ shifted
        # The rows with the smallest random keys are a fair sample, even of a stream that is sorted by class.
        keys = np.concatenate([keys, rng.random(len(block))])
        smallest = np.argsort(keys)[:KEPT_ROWS]
        keys, kept = keys[smallest], np.concatenate([kept, block])[smallest]
    check_count(count)
    return Statistics(count, origin + first / count, (second - np.outer(first, first) / count) / (count - 1), kept)


def _blocks(batches: Iterable[np.ndarray]) -> Iterable[np.ndarray]:
    """The same rows in blocks large enough to pay for a pass over the covariance, and small enough for float64."""
    waiting: list[np.ndarray] = []
    for batch in batches:
        for start in range(0, len(batch), _BLOCK_ROWS):
            waiting.append(batch[start : start + _BLOCK_ROWS])
            if sum(map(len, waiting)) >= _BLOCK_ROWS:
                yield np.concatenate(waiting)
                waiting = []
    if waiting:
        yield np.concatenate(waiting)


class Frechet:
    """`|m - m'|^2 + tr(C + C' - 2 (C^1/2 C' C^1/2)^1/2)` against one reference with mean `m` and covariance `C`.

    The roots come from symmetric eigendecompositions, so the result is real even when a covariance is singular.
    """

    def __init__(self, reference: Statistics) -> None:
        variances, axes = np.linalg.eigh(reference.covariance)
        self._mean = reference.mean
        self._variances, self._axes = _without_rounding(variances)[::-1], np.ascontiguousarray(axes[:, ::-1])
        self._root = (self._axes * np.sqrt(self._variances))[:, self._variances > 0]

    def __call__(self, samples: Statistics) -> float:
        if len(samples.kept) == samples.count < self._root.shape[1]:
            # With fewer rows than features, the rows' Gram matrix is smaller and has the same eigenvalues.
            rows = (samples.kept - samples.mean) @ self._root
            product = rows @ rows.T / (samples.count - 1)
        else:
            product = self._root.T @ samples.covariance @ self._root
        covariance_term = self._variances.sum() + np.trace(samples.covariance) - 2 * _trace_of_root(product)
        return max(0.0, float(np.square(samples.mean - self._mean).sum() + covariance_term))

    def rough(self, features: np.ndarray, subsets: Iterable[np.ndarray]) -> np.ndarray:
        """A quick lower bound for each subset of `features`, which ignores correlations among the minor PCA axes."""
        in_pca_basis = (features - self._mean).astype(np.float32) @ self._axes.astype(np.float32)
        deviations = np.sqrt(self._variances)
        values = []
        for subset in subsets:
            rows = in_pca_basis[subset]
            mean = rows.mean(axis=0)
            rows -= mean
            variances = np.einsum("ij,ij->j", rows, rows).astype(np.float64) / (len(rows) - 1)
            leading = rows[:, :_LEADING_PCA_AXES] * deviations[:_LEADING_PCA_AXES]
            shared = _trace_of_root(leading.T @ leading / (len(rows) - 1))
            shared += (np.sqrt(variances) * deviations)[_LEADING_PCA_AXES:].sum()
            values.append(np.square(mean).sum() + variances.sum() + self._variances.sum() - 2 * shared)
        return np.array(values)


def _trace_of_root(matrix: np.ndarray) -> float:
    return float(np.sqrt(_without_rounding(np.linalg.eigvalsh(matrix))).sum())


def _without_rounding(eigenvalues: np.ndarray) -> np.ndarray:
    """Zero for the eigenvalues that only rounding made, whose roots would be NaN or would add up."""
    return np.where(eigenvalues > 4 * np.finfo(np.float64).eps * eigenvalues.max(initial=0), eigenvalues, 0)
