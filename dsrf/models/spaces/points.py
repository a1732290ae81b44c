"""Vectors of real numbers."""

from typing import Literal

import numpy as np
from torch import Tensor

from dsrf.models.spaces.base import Space
from dsrf.models.spaces.numbers import Precision, WholeRanges, restored, standardised
from dsrf.settings import NonNegative, added, settings, tag


@settings
class Points(Space):
    """Rows `(d,)` become states `(row - mean) / scale`. A constant column has scale 0, and stays constant."""

    mean: tuple[float, ...]
    scale: tuple[NonNegative, ...]
    columns: tuple[str, ...] = ()
    name: Literal["points"] = tag("points")
    limits: tuple[float, float] | None = added(None)
    """Samples are clipped to these, as an imported model's own sampler clips them."""
    whole: WholeRanges = added(())
    precision: Precision = added("float32")
    """The type of the rows. float64 is for a column whose offset is far larger than its spread."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.mean),)

    @property
    def row_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def row_dtype(self) -> str:
        return self.precision

    def encode(self, rows: Tensor, random: np.random.Generator | None = None) -> Tensor:
        return standardised(rows, self.mean, self.scale)

    def decode(self, states: Tensor) -> Tensor:
        rows = restored(states, self.mean, self.scale, self.whole, self.precision)
        return rows.clamp(*self.limits) if self.limits else rows

    def normalized_error(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        return super().normalized_error(rows, others) / [scale or 1 for scale in self.scale]
