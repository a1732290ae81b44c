"""Finding unit quaternions among the columns of some steps. This needs NumPy alone."""

import numpy as np

_MAX_NORM_ERROR = 2e-3  # Files often keep only three or four decimals.
_MIN_COSINE = 0.1


def find_quaternions(steps: np.ndarray) -> tuple[int, ...]:
    """The first column of each run of four in `steps` `(n, D)` that is a unit quaternion."""
    ranks = {}
    for start in range(steps.shape[1] - 3):
        run = steps[:, start : start + 4].astype(np.float64)
        if (error := np.abs(np.linalg.norm(run, axis=1) - 1).max()) < _MAX_NORM_ERROR and not _is_lookalike(run):
            ranks[start] = (round(error, 6), -run.any(axis=0).sum())
    starts: list[int] = []
    for start in sorted(ranks, key=ranks.__getitem__):  # Beside a column of zeros, two runs can both qualify.
        if all(abs(start - other) >= 4 for other in starts):
            starts.append(start)
    return tuple(sorted(starts))


def mean_rotation(quaternions: np.ndarray) -> np.ndarray:
    """The mean of `(n, 4)` whatever their signs (Markley and others, 2007), with the sign that most of them have."""
    mean = np.linalg.eigh(quaternions.T.astype(np.float64) @ quaternions).eigenvectors[:, -1]
    return mean if (quaternions @ mean > 0).mean() >= 0.5 else -mean


def _is_lookalike(run: np.ndarray) -> bool:
    """Whether a run of unit length may be something whose sign matters."""
    if (run == run.round()).all():  # A one-hot, or a gripper's -1 and 1 beside zeros.
        return bool((run != run[0]).any())
    # Beside zeros, a sine and a cosine look like a rotation about one axis. That is harmless unless they turn far.
    return not run.any(axis=0).all() and bool(np.abs(run @ mean_rotation(run)).min() < _MIN_COSINE)
