"""The histories that a policy is given, oldest step first."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from dsrf.models.spaces.base import Codec
from dsrf.models.spaces.policy.quaternions import unit
from dsrf.settings import Count, NonNegative, Positive, settings, tag

_MAX_LEVELS = 64
_MAX_Z = 10.0
_MIN_PIXEL_STD = 0.02
_ROUNDING = 1e-6  # A column whose std is below this share of its size is a constant.


@settings
class Observations(Codec):
    """Rows `(history, ...)` of numbers become one vector: the newest step, and the change at each step before it.

    A quaternion enters by the products of its components, which `q` and `-q` share. A column of a few whole numbers,
    such as a task's id, also enters as a one-hot. A column that was constant in training has no effect.
    """

    dims: tuple[Count, ...]
    dtype: str
    low: tuple[float, ...]
    high: tuple[float, ...]
    """Each column's range in training."""
    quaternions: tuple[int, ...] = ()
    """The first column of each."""
    levels: tuple[tuple[int, float], ...] = ()
    """The column and the value of each one-hot feature."""
    mean: tuple[float, ...] = ()
    gain: tuple[NonNegative, ...] = ()
    change_gain: tuple[NonNegative, ...] = ()
    """For each feature of a step: its mean, and the inverse stds of it and of its change."""
    name: Literal["observations"] = tag("observations")

    @classmethod
    def fit(
        cls, sample: np.ndarray, steps: Iterable[np.ndarray], dtype: str, quaternions: tuple[int, ...] = ()
    ) -> "Observations":
        """`sample` holds some of the histories, and `steps` batches of all their steps."""
        newest = sample[:, -1].reshape(len(sample), -1)
        low, high = column_range(steps, newest.shape[1])
        levels = []
        for start in quaternions:
            low[start : start + 4], high[start : start + 4] = -1, 1
        for at in np.flatnonzero((newest == newest.round()).all(axis=0)).tolist():
            if 2 < len(values := np.unique(newest[:, at])) <= _MAX_LEVELS:
                levels += [(at, value) for value in values.tolist()]
        codec = cls(sample.shape[1:], dtype, tuple(low), tuple(high), quaternions, tuple(levels))
        features = codec._features(torch.from_numpy(sample)).double().numpy()
        std = features[:, -1].std(axis=0)
        varies = std > _ROUNDING * np.abs(features[:, -1]).max(axis=0)
        change = np.sqrt(np.square(np.diff(features, axis=1)).sum(axis=(0, 1)) / (len(sample) * codec.dims[0]))
        gain, change_gain = (np.divide(1, one, out=0 * one, where=varies & (one > 0)) for one in (std, change))
        return replace(
            codec, mean=tuple(features[:, -1].mean(axis=0)), gain=tuple(gain), change_gain=tuple(change_gain)
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.dims[0] * len(self.mean) + len(self.levels),)

    @property
    def row_shape(self) -> tuple[int, ...]:
        return self.dims

    @property
    def row_dtype(self) -> str:
        return self.dtype

    @property
    def changes(self) -> slice:
        """Where the changes lie in a state."""
        return slice(len(self.mean), self.dims[0] * len(self.mean))

    def encode(self, rows: Tensor, random: np.random.Generator | None = None) -> Tensor:
        features = self._features(rows)
        newest = (features[:, -1] - features.new_tensor(self.mean)) * features.new_tensor(self.gain)
        parts = [newest.clamp(-_MAX_Z, _MAX_Z)]
        if self.dims[0] > 1:  # Changes have heavy tails, as where an angle wraps around.
            changes = (features[:, 1:] - features[:, :-1]) * features.new_tensor(self.change_gain)
            parts.append((changes * (1 + changes.square()).pow(-0.25)).clamp(-_MAX_Z, _MAX_Z).flatten(1))
        if self.levels:
            columns, values = zip(*self.levels, strict=True)
            parts.append((newest_step(rows, columns) == features.new_tensor(values)).float())
        return torch.cat(parts, dim=1)

    def dummy_rows(self, random: np.random.Generator, count: int) -> np.ndarray:
        step = random.uniform(self.low, self.high, (count, 1, len(self.low)))
        return step.repeat(self.dims[0], axis=1).reshape(count, *self.dims).astype(self.dtype)

    def _features(self, rows: Tensor) -> Tensor:
        """`(n, history, features)`, before they are standardised."""
        steps = rows.float().reshape(-1, self.dims[0], math.prod(self.dims[1:]))
        parts, done = [], 0
        for start in self.quaternions:
            q = unit(steps[..., start : start + 4])
            parts += [steps[..., done:start], *(q[..., at : at + 1] * q[..., at:] for at in range(4))]
            done = start + 4
        return torch.cat([part for part in (*parts, steps[..., done:]) if part.shape[2]], dim=2)


@settings
class Frames(Codec):
    """A camera's uint8 rows `(history, H, W, C)` become states `(history, C, H / factor, W / factor)`.

    Each channel is taken to [0, 1], less its `mean`, and over its `scale`.
    """

    dims: tuple[Count, Count, Count, Count]
    mean: tuple[float, ...]
    scale: tuple[Positive, ...]
    factor: Count = 1
    name: Literal["frames"] = tag("frames")

    row_dtype = "uint8"

    @classmethod
    def fit(cls, sample: np.ndarray, dims: tuple[int, ...], factor: int) -> "Frames":
        pixels = sample[:, -1].reshape(-1, dims[3]) / 255
        scale = 2 * max(float(pixels.std(axis=0).mean()), _MIN_PIXEL_STD)
        return cls(dims, tuple(pixels.mean(axis=0)), (scale,) * dims[3], factor)  # type: ignore[arg-type]

    @property
    def shape(self) -> tuple[int, ...]:
        history, height, width, channels = self.dims
        return (history, channels, height // self.factor, width // self.factor)

    @property
    def row_shape(self) -> tuple[int, ...]:
        return self.dims

    def encode(self, rows: Tensor, random: np.random.Generator | None = None) -> Tensor:
        frames = rows.flatten(0, 1).permute(0, 3, 1, 2).contiguous().float()
        if frames.shape[1:] != self.shape[1:]:  # A dataset holds its frames at the smaller size already.
            frames = avg_pool2d(frames, self.factor)
        mean, scale = (255 * frames.new_tensor(values).view(-1, 1, 1) for values in (self.mean, self.scale))
        return ((frames - mean) / scale).unflatten(0, (-1, self.dims[0]))

    def dummy_rows(self, random: np.random.Generator, count: int) -> np.ndarray:
        return random.integers(256, size=(count, *self.dims), dtype=np.uint8)


def newest_step(rows: Tensor, columns: Sequence[int] | None = None) -> Tensor:
    """The last step of each history, or some of its columns, as float32 `(n, columns)`."""
    step = rows[:, -1].float().reshape(-1, math.prod(rows.shape[2:]))
    return step if columns is None else step.index_select(1, torch.tensor(columns).to(step.device))


def column_range(batches: Iterable[np.ndarray], columns: int) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.full(columns, np.inf), np.full(columns, -np.inf)
    for rows in (batch.reshape(-1, columns) for batch in batches):
        low, high = np.minimum(low, rows.min(axis=0)), np.maximum(high, rows.max(axis=0))
    return low, high
