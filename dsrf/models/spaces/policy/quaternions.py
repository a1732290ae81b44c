"""Unit quaternions, stored as wxyz or as xyzw.

Nothing here needs to know which. Taking the first component for the real part gives a product that keeps lengths and
angles in either order, and that is all that a change of frame needs.
"""

import numpy as np
import torch
from torch import Tensor

_MAX_NORM_ERROR = 2e-3  # Files often keep only three or four decimals.


def find_quaternions(rows: np.ndarray) -> tuple[int, ...]:
    """The first column of each run of four in `rows` `(n, D)` that has unit length in every row and is no one-hot."""
    errors = {}
    for start in range(rows.shape[1] - 3):
        run = rows[:, start : start + 4].astype(np.float64)
        is_one_hot = np.isin(run, (0, 1)).all() and (run != run[0]).any()
        if not is_one_hot and (error := np.abs(np.linalg.norm(run, axis=1) - 1).max()) < _MAX_NORM_ERROR:
            errors[start] = (round(error, 6), -run.any(axis=0).sum())
    starts: list[int] = []
    for start in sorted(errors, key=errors.__getitem__):  # Beside a column of zeros, two runs can both qualify.
        if all(abs(start - other) >= 4 for other in starts):
            starts.append(start)
    return tuple(sorted(starts))


def mean_rotation(quaternions: np.ndarray) -> np.ndarray:
    """The mean of `(n, 4)` whatever their signs (Markley and others, 2007), with the sign that most of them have."""
    mean = np.linalg.eigh(quaternions.T.astype(np.float64) @ quaternions).eigenvectors[:, -1]
    return mean if (quaternions @ mean > 0).mean() >= 0.5 else -mean


def unit(q: Tensor) -> Tensor:
    return q * (q.square().sum(-1, keepdim=True) + 1e-20).rsqrt()


def facing(q: Tensor, reference: Tensor) -> Tensor:
    """`q` or `-q`, whichever is nearer to `reference`."""
    return torch.where((q * reference).sum(-1, keepdim=True) < 0, -q, q)


def continuous(q: Tensor, before: Tensor) -> Tensor:
    """The sequences `(n, T, 4)` with signs that never jump, from `before` `(n, 4)` on."""
    steps = [before]
    for step in q.unbind(1):
        steps.append(facing(step, steps[-1]))
    return torch.stack(steps[1:], dim=1)


def left_product(q: Tensor) -> Tensor:
    """The orthogonal matrices `(n, 4, 4)` that multiply a row vector by the unit quaternions `q` from the left."""
    a, b, c, d = q.unbind(-1)
    return torch.stack([a, b, c, d, -b, a, d, -c, -c, -d, a, b, -d, c, -b, a], dim=-1).unflatten(-1, (4, 4))
