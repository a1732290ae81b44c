"""Rows of any shape: sequences, fields, volumes, latents."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
from torch import Tensor

from dsrf.models.spaces.base import Space
from dsrf.models.spaces.numbers import Precision, WholeRanges, precision_of, restored, standardised, whole_ranges
from dsrf.schema.channels import Channels, channels_first
from dsrf.settings import Count, NonNegative, added, settings, tag


@settings
class Array(Space):
    """Rows of shape `dims` become states `(C, *sides)`, each channel less its mean and over its scale.

    A constant channel has scale 0, and stays constant.
    """

    dims: tuple[Count, ...]
    channels: Channels
    mean: tuple[float, ...]
    scale: tuple[NonNegative, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    """Each channel's range in the training rows. Samples may leave it."""
    name: Literal["array"] = tag("array")
    limits: tuple[float, float] | None = added(None)
    """Samples are clipped to these, as an imported model's own sampler clips them."""

    whole: WholeRanges = added(())
    precision: Precision = added("float32")
    """The type of the rows. float64 is for a channel whose offset is far larger than its spread."""

    mixed_precision: ClassVar[bool] = True

    @classmethod
    def fit(cls, batches: Iterable[np.ndarray], channels: Channels, whole: Sequence[bool] = ()) -> "Array":
        count = 0
        for rows in batches:
            values = np.moveaxis(channels_first(rows, channels), 1, 0)
            values = values.reshape(len(values), -1)
            if not count:  # Summing offsets from a real value keeps a constant channel exactly constant.
                origin = low = high = values[:, 0].astype(np.float64)
                first = second = np.zeros_like(origin)
            offsets, count = values - origin[:, None], count + values.shape[1]
            first, second = first + offsets.sum(axis=1), second + np.square(offsets).sum(axis=1)
            low, high = np.minimum(low, values.min(axis=1)), np.maximum(high, values.max(axis=1))
        scale = np.sqrt((second / count - (first / count) ** 2).clip(min=0))
        space = cls(rows.shape[1:], channels, tuple(origin + first / count), tuple(scale), tuple(low), tuple(high))
        return replace(space, whole=whole_ranges(whole, space.low, space.high), precision=precision_of(rows))

    @classmethod
    def unscaled(cls, dims: tuple[int, ...]) -> "Array":
        """For a network that was trained elsewhere: its states are the rows."""
        zeros = (0.0,) * dims[0]
        return cls(dims, "first", zeros, (1.0,) * dims[0], zeros, zeros)

    @property
    def shape(self) -> tuple[int, ...]:
        return channels_first(np.empty((0, *self.dims)), self.channels).shape[1:]

    @property
    def row_shape(self) -> tuple[int, ...]:
        return self.dims

    @property
    def row_dtype(self) -> str:
        return self.precision

    def encode(self, rows: Tensor, random: np.random.Generator | None = None) -> Tensor:
        if self.channels != "first":
            rows = rows[:, None] if self.channels == "none" else rows.movedim(-1, 1)
        return standardised(rows, self.mean, self.scale).contiguous()

    def decode(self, states: Tensor) -> Tensor:
        rows = restored(states, self.mean, self.scale, self.whole, self.precision)
        if self.channels != "first":
            rows = rows[:, 0] if self.channels == "none" else rows.movedim(1, -1)
        return (rows.clamp(*self.limits) if self.limits else rows).contiguous()

    def mask(self, valid: Tensor) -> Tensor:
        return super().mask(valid) if self.channels == "first" else super().mask(valid).transpose(1, 2)

    def normalized_error(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        errors = super().normalized_error(rows, others)
        by_channel = channels_first(errors, self.channels)
        by_channel /= np.reshape([scale or 1 for scale in self.scale], (-1, *[1] * (by_channel.ndim - 2)))
        return errors
