"""The rows that are in flight."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dsrf.kernels import Phase


@dataclass(frozen=True)
class Batch:
    """Where each row stands. Kernels update the tensors in place. States are flat, `(n, d)`; the rest is `(n,)`."""

    index: Tensor
    """The row's place in `x0`."""
    t: Tensor
    h: Tensor
    """The length of the next step."""
    x: Tensor
    slope: Tensor
    """The velocity at `x`, once it is known."""
    steps: Tensor
    """Accepted steps."""
    attempts: Tensor
    """Steps, whether accepted or not."""
    phase: Tensor

    @classmethod
    def at_start(cls, x0: Tensor, rows: range) -> "Batch":
        x = x0[rows.start : rows.stop].clone(memory_format=torch.contiguous_format).view(len(rows), -1)
        index = torch.arange(rows.start, rows.stop, device=x.device)
        t, h = x.new_zeros((2, len(rows)))
        steps, attempts = index.new_zeros((2, len(rows)))
        return cls(index, t, h, x, torch.empty_like(x), steps, attempts, torch.full_like(index, Phase.RUNNING))

    def __len__(self) -> int:
        return self.index.shape[0]

    def __getitem__(self, rows: slice) -> "Batch":
        """A view of some rows."""
        return Batch(*(values[rows] for values in vars(self).values()))

    def __add__(self, other: "Batch") -> "Batch":
        return Batch(*map(torch.cat, zip(vars(self).values(), vars(other).values(), strict=True)))

    def take(self, rows: Tensor) -> "Batch":
        """A copy of some rows."""
        return Batch(*(values.index_select(0, rows) for values in vars(self).values()))
