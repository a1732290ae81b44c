"""The kernel distance (KID) of Binkowski and others, "Demystifying MMD GANs"."""

import math

import numpy as np

_BLOCK_ROWS = 512


class KernelDistance:
    """The unbiased squared MMD under `k(x, y) = (x . y / F + 1)^3`, against one reference `(m, F)`.

    It uses every pair of rows. The usual mean over random subsets estimates the same number, with more noise.
    """

    def __init__(self, reference: np.ndarray) -> None:
        self._reference = reference
        self._within = _mean_to_others(reference)

    def __call__(self, features: np.ndarray) -> tuple[float, float]:
        """The distance and its standard error, which comes from each row's own share of it."""
        to_reference, to_features = _sums(features, self._reference)
        ours = _mean_to_others(features) - to_reference / len(self._reference)
        theirs = self._within - to_features / len(features)
        variance = 4 * (ours.var(ddof=1) / len(ours) + theirs.var(ddof=1) / len(theirs))
        return float(ours.mean() + theirs.mean()), math.sqrt(variance)


def _mean_to_others(x: np.ndarray) -> np.ndarray:
    return _sums(x, x, skip_diagonal=True)[0] / (len(x) - 1)


def _sums(x: np.ndarray, y: np.ndarray, skip_diagonal: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The row sums and the column sums of the kernel matrix."""
    rows, columns = np.empty(len(x)), np.zeros(len(y))
    for start in range(0, len(x), _BLOCK_ROWS):
        base = (x[start : start + _BLOCK_ROWS] @ y.T).astype(np.float64) / x.shape[1] + 1
        kernel = base * base * base
        if skip_diagonal:
            np.fill_diagonal(kernel[:, start:], 0)
        rows[start : start + _BLOCK_ROWS] = kernel.sum(axis=1)
        columns += kernel.sum(axis=0)
    return rows, columns
