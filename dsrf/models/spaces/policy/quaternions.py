"""Unit quaternions, stored as wxyz or as xyzw.

Nothing here needs to know which. Taking the first component for the real part gives a product that keeps lengths and
angles in either order, and that is all that a change of frame needs.
"""

import torch
from torch import Tensor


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
