"""What both comparisons share: dsrf's samples in the terms of the owner's, and distances between such samples."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dsrf.importing.parity.owners import OwnSamples
from dsrf.models.inputs import Context
from dsrf.models.model import Model
from dsrf.models.spaces import Chunks, Images, Latents
from dsrf.ode import Solver, integrate
from dsrf.workers import split

Solve = Callable[[Tensor, Context], Tensor]
"""From the states that a batch starts at, to those that it ends at."""

CHECK_THE_FLAGS = (
    "Check the order in --call, then --predicts, --schedule, --time-scale and --noise-at, and whether your sampler "
    "uses what --clip, --temperature or --guidance say."
)

_MOST_CHANNELS, _FEWEST_VALUES = 128, 8
_AT_THE_END, _PAST_THE_END, _MANY = 1e-3, 0.02, 0.02  # Two shares of the range, and one of the values.


def solving(model: Model, solver: Solver) -> Solve:
    return lambda x, context: integrate(model.network, x, solver, labels=context).x1


class Measure:
    """Each channel counts in units of its own std, so that one in small units weighs as much as the others."""

    def __init__(self, model: Model, own: OwnSamples) -> None:
        self._model, self._own, space = model, own, model.spec.space
        sample = own.sample.astype(np.float64)
        is_picture = isinstance(space, Images | Latents)
        self._is_states = is_picture and own.sample.dtype.kind == "f" and sample.shape[1:] == space.shape
        counted = space.counted(model.spec.tensors(own.values))
        self.counted = np.broadcast_to(True if counted is None else counted.numpy(), sample.shape)
        self._axis = self._channel_axis(sample)
        columns = self.channels(sample)
        stds = [max(part.std(), 1e-4 * np.abs(part).max(), 1e-12) if part.size else 1.0 for part in columns]
        self._std = np.reshape(stds, [-1 if axis == self._axis else 1 for axis in range(sample.ndim)])
        self.theirs = np.where(self.counted, sample, 0) / self._std

    @torch.no_grad()
    def ours(self, solve: Solve, noise: Tensor) -> np.ndarray:
        """What `solve` makes of `noise` with the owner's inputs, in the units of `theirs`."""
        model, parts = self._model, []
        for rows in split(range(len(noise)), model.batch_size):
            values = {name: found[rows.start : rows.stop] for name, found in self._own.values.items()}
            start = model.spec.temperature * noise[rows.start : rows.stop].to(model.device)
            states = solve(start, model.encode(values))
            parts.append(self._like_theirs(states, values))
        return np.where(self.counted, np.concatenate(parts), 0) / self._std

    def row_squares(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Each row's sum of squared differences."""
        return np.square(first - second).reshape(len(first), -1).sum(axis=1)

    def gap(self, first: np.ndarray, second: np.ndarray) -> float:
        """The RMS difference. It is infinite where either has diverged."""
        gap = np.sqrt(self.row_squares(first, second).sum() / max(1, self.counted.sum()))
        return float(gap) if np.isfinite(gap) else np.inf

    def channels(self, rows: np.ndarray) -> list[np.ndarray]:
        """The values that count, for each channel."""
        if self._axis is None:
            return [rows[self.counted]]
        moved = (np.moveaxis(part, self._axis, 0) for part in (rows, self.counted))
        return [values[counted] for values, counted in zip(*moved, strict=True)]

    def unheeded_limits(self, ours: np.ndarray) -> tuple[float, float] | None:
        """The ends of the owner's range, if their values pile up there and `ours` run past."""
        theirs, ours = ((rows * self._std)[self.counted] for rows in (self.theirs, ours))
        low, high = float(theirs.min()), float(theirs.max())
        near, far = _AT_THE_END * (high - low), _PAST_THE_END * (high - low)
        piled, past = (theirs <= low + near) | (theirs >= high - near), (ours < low - far) | (ours > high + far)
        return (low, high) if min(piled.sum(), past.sum()) >= max(_FEWEST_VALUES, _MANY * len(theirs)) else None

    def _like_theirs(self, states: Tensor, values: dict[str, np.ndarray]) -> np.ndarray:
        space, sample = self._model.spec.space, self._own.sample
        if not self._is_states:
            return self._model.decode(states, values).cpu().numpy()
        if isinstance(space, Images) and space.range[0] <= sample.min() and sample.max() <= space.range[1]:
            states = states.clamp(*space.range)
        return states.cpu().numpy()

    def _channel_axis(self, sample: np.ndarray) -> int | None:
        """An array does not say which it is, so its shortest fixed axis stands for it."""
        spec = self._model.spec
        letters = spec.axes or [None] * (sample.ndim - 1)
        axes = [axis for axis, letter in enumerate(letters, 1) if not letter and sample.shape[axis] > 1]
        if isinstance(spec.space, Images | Latents | Chunks):
            axes = [1 if self._is_states else sample.ndim - 1]
        axis = min(axes, key=sample.shape.__getitem__, default=None)
        is_usable = axis and sample.shape[axis] <= min(_MOST_CHANNELS, sample.size / _FEWEST_VALUES)
        return axis if is_usable else None
