"""What an imported network with a call of its own takes and makes: inputs as they are, free lengths and masks."""

import dataclasses
from collections.abc import Mapping
from typing import Literal, Self

import numpy as np
from torch import Tensor

from dsrf.models.spaces.array import Array
from dsrf.models.spaces.base import Codec
from dsrf.schema import axes as free
from dsrf.schema.axes import Axes, Lengths, Placed
from dsrf.settings import Count, NonNegative, settings, tag


@settings
class Raw(Codec):
    """Rows reach the network unchanged. On a free axis, `dims` has the length that the import met."""

    dims: tuple[Count, ...]
    dtype: str
    axes: Axes
    multiples: tuple[Count, ...]
    """The network takes only lengths that are multiples of these."""
    masked_by: tuple[str, ...]
    """The masks that exclude some of its values."""
    extent: tuple[float, float]
    mean: float
    std: NonNegative
    is_whole: bool
    """These four describe the values that count, so that dummy rows resemble them."""
    name: Literal["raw"] = tag("raw")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dims

    @property
    def row_shape(self) -> tuple[int, ...]:
        return self.dims

    @property
    def row_dtype(self) -> str:
        return self.dtype

    def resized(self, lengths: Lengths) -> Self:
        return dataclasses.replace(self, dims=free.resized(self.dims, self.axes, lengths))

    def encode(self, rows: Tensor, random: np.random.Generator | None = None) -> Tensor:
        return rows

    def dummy_rows(self, random: np.random.Generator, count: int) -> np.ndarray:
        if self.is_whole and self.extent == (0, 1) and self.dims:  # It may be a mask, so it starts on and stays off.
            axis = next((at for at, letter in enumerate(self.axes) if letter), len(self.dims) - 1)
            length = self.dims[axis]
            ends = random.integers((length + 1) // 2, length, (count, *[1] * len(self.dims)), endpoint=True)
            return (np.indices(self.dims)[axis] < ends).astype(self.dtype)
        values = random.normal(self.mean, self.std, (count, *self.dims)).clip(*self.extent)
        return (values.round() if self.is_whole else values).astype(self.dtype)


@settings
class Masked(Array):
    """An array in the network's own units, with free axes or with cells that are not generated.

    A sample is 0 outside `padding_mask`, and has the values of the input `known` where `observed` is on.
    """

    axes: Axes = ()
    padding_mask: Placed | None = None
    observed: Placed | None = None
    known: str | None = None
    name: Literal["masked"] = tag("masked")  # type: ignore[assignment]

    @classmethod
    def of(
        cls, dims: tuple[int, ...], axes: Axes, padding_mask: Placed | None, observed: Placed | None, known: str | None
    ) -> Self:
        zero, one = (0.0,), (1.0,)
        return cls(
            dims, "first", zero, one, zero, zero, axes=axes, padding_mask=padding_mask, observed=observed, known=known
        )

    @property
    def carried(self) -> tuple[str, ...]:
        masks = (placed[0] for placed in (self.padding_mask, self.observed) if placed)
        return (*masks, *filter(None, [self.known]))

    def resized(self, lengths: Lengths) -> Self:
        return dataclasses.replace(self, dims=free.resized(self.dims, self.axes, lengths))

    def counted(self, values: Mapping[str, Tensor]) -> Tensor | None:
        return free.counted(values, self.padding_mask, self.observed, len(self.dims))

    def decode_with(self, states: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        rows, rank = self.decode(states), len(self.dims)
        if self.observed and self.known:
            rows = values[self.known].float().where(free.lined_up(values, self.observed, rank), rows)
        return rows.where(free.lined_up(values, self.padding_mask, rank), 0) if self.padding_mask else rows
