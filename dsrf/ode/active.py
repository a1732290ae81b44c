"""The rows that are in flight."""

import torch
from torch import Tensor


class ActiveRows:
    """Where each of n rows stands, packed in three arrays that kernels update in place.

    `states` `(2, n, d)`: the flat state `x`, and `slope`, the velocity there once it is known.
    `clock` `(2, n)`: the time `t`, and the length `h` of the next step.
    `ledger` `(4, n)`: the row's `index` in x0, its accepted `steps`, its `attempts` at steps, and its `phase`.
    """

    def __init__(self, states: Tensor, clock: Tensor, ledger: Tensor) -> None:
        self.arrays = (states, clock, ledger)
        self.x, self.slope = states.unbind()
        self.t, self.h = clock.unbind()
        self.index, self.steps, self.attempts, self.phase = ledger.unbind()

    @classmethod
    def blank(cls, n: int, like: Tensor) -> "ActiveRows":
        """Room for `n` rows that are like those of `like` `(any, d)`."""
        ledger = like.new_zeros((4, n), dtype=torch.int64)
        return cls(like.new_empty((2, n, like.shape[1])), like.new_zeros((2, n)), ledger)

    def __len__(self) -> int:
        return self.index.shape[0]

    def __getitem__(self, rows: slice) -> "ActiveRows":
        """A view of some rows."""
        return ActiveRows(*(array[:, rows] for array in self.arrays))

    def __add__(self, other: "ActiveRows") -> "ActiveRows":
        return ActiveRows(*(torch.cat(pair, dim=1) for pair in zip(self.arrays, other.arrays, strict=True)))
