"""What points and arrays share: real numbers in channels, each with a mean and a scale."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

Precision = Literal["float32", "float64"]
WholeRanges = tuple[tuple[int, float, float], ...]
"""For each channel of whole numbers: its position, and its least and largest value."""


def standardised(rows: Tensor, mean: Sequence[float], scale: Sequence[float]) -> Tensor:
    """float32 states from `rows` `(n, C, ...)`. The mean comes off first, while the rows have all their digits."""
    return ((rows - _by_channel(rows, mean)) / _by_channel(rows, [one or 1 for one in scale])).float()


def restored(
    states: Tensor, mean: Sequence[float], scale: Sequence[float], whole: WholeRanges, precision: Precision
) -> Tensor:
    """Rows `(n, C, ...)` in the data's units."""
    if precision == "float64":
        states = (states.cpu() if states.is_mps else states).double()
    rows = states * _by_channel(states, scale) + _by_channel(states, mean)
    if not whole:
        return rows
    low, high = [-math.inf] * len(mean), [math.inf] * len(mean)
    for at, least, largest in whole:
        low[at], high[at] = least, largest
    rounded = rows.maximum(_by_channel(rows, low)).minimum(_by_channel(rows, high)).round()
    if len(whole) == len(mean):
        return rounded
    return torch.where(_by_channel(rows, [float(math.isfinite(one)) for one in low]) > 0, rounded, rows)


def precision_of(rows: np.ndarray) -> Precision:
    return "float64" if rows.dtype == np.float64 else "float32"


def whole_ranges(whole: Sequence[bool], low: Sequence[float], high: Sequence[float]) -> WholeRanges:
    return tuple((at, float(low[at]), float(high[at])) for at, is_whole in enumerate(whole) if is_whole)


def _by_channel(like: Tensor, values: Sequence[float]) -> Tensor:
    return like.new_tensor(list(values)).view(-1, *[1] * (like.dim() - 2))
