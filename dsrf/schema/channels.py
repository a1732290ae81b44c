"""Where the rows of an array have their channels. This needs NumPy alone."""

from typing import Literal

import numpy as np

Channels = Literal["first", "last", "none"]

_FEW = 4  # An axis this short is no sequence and no side of a field.
_UNLIKE = 0.5


def channels_first(rows: np.ndarray, channels: Channels) -> np.ndarray:
    """A view `(n, C, *sides)`."""
    return rows[:, None] if channels == "none" else np.moveaxis(rows, -1, 1) if channels == "last" else rows


def guess_channels(rows: np.ndarray) -> Channels:
    """Neighbours along time or space are alike, and channels need not be. `rows` are a few, and finite."""
    if rows.ndim == 2:
        return "none"
    first, last = rows.shape[1], rows.shape[-1]
    if min(first, last) <= _FEW and first != last:
        return "first" if first < last else "last"
    likeness = [_likeness(rows.astype(np.float64), axis) for axis in range(1, rows.ndim)]
    least_alike: Channels = "first" if likeness[0] < likeness[-1] else "last"
    if rows.ndim > 4 or first <= _FEW:
        return least_alike
    if min(likeness[0], likeness[-1]) < _UNLIKE * max(likeness) and max(likeness) > 1 - _UNLIKE:
        return least_alike
    # Nothing is smooth, as in latents, or everything is. An end that is far shorter than the rest then decides.
    shortest, *others = sorted(rows.shape[1:])
    return "none" if 4 * shortest > others[0] or shortest not in (first, last) else "first" if first < last else "last"


def _likeness(rows: np.ndarray, axis: int) -> float:
    """1 if neighbouring slices along `axis` are equal. It falls with their correlation and with unequal scales."""
    if rows.shape[axis] == 1:
        return 0.0
    slices = np.moveaxis(rows, axis, 0).reshape(rows.shape[axis], -1)
    slices = slices - slices.mean(axis=1, keepdims=True)
    variances = np.square(slices).mean(axis=1)
    both = variances[1:] + variances[:-1]
    return float(np.mean(2 * (slices[1:] * slices[:-1]).mean(axis=1) / np.where(both > 0, both, 1)))
