"""Lookups and rounding in float64, written with operators that ONNX has."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_SHORT = 64  # So few entries are counted, which makes a smaller graph.


def constant(values: Sequence[float | None] | np.ndarray) -> Tensor:
    """A float64 tensor, with NaN for None, which is how JSON spells a missing value."""
    return torch.from_numpy(np.array(values, np.float64))


def positions(values: Sequence[int] | np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(values, np.int64))


def pick(table: Tensor, index: Tensor) -> Tensor:
    """`table[index]` for a flat table, as one Gather."""
    return table.index_select(0, index.flatten()).view(index.shape)


def clamped(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """A NaN stays a NaN, which ONNX's Clip does not promise."""
    return torch.where(values < low, low, torch.where(values > high, high, values))


def last_at_most(table: Tensor, first: np.ndarray, last: np.ndarray, values: Tensor) -> Tensor:
    """A binary search for each column of `values` in its own sorted run `table[first : last + 1]`.

    It gives the position of the last entry that does not exceed the value, or else `first`.
    """
    if first.tolist() == [0] and 0 < last[0] <= _SHORT:
        return (table[1 : last[0] + 1] <= values).sum(1, keepdim=True)
    found, end = torch.zeros_like(values, dtype=torch.int64) + positions(first), positions(last)
    for bit in reversed(range(int((last - first).max(initial=0)).bit_length())):
        further = torch.minimum(found + (1 << bit), end)
        found = torch.where(pick(table, further) <= values, further, found)
    return found


def on_grid(values: Tensor, steps: Sequence[float]) -> Tensor:
    """Each column rounded to its step, unless that is 0. Dividing by 100 gives 0.07, where 7 * 0.01 does not."""
    if not any(steps):
        return values
    times = constant([max(step, 1) for step in steps])
    over = constant([round(1 / step) if 0 < step < 1 else 1 for step in steps])
    rounded = (values * over / times).round() * times / over
    return rounded if all(steps) else torch.where(constant(steps) > 0, rounded, values)
