"""Vectors of real numbers."""

from typing import Literal

import numpy as np
from torch import Tensor

from dsrf.models.spaces.base import Space
from dsrf.settings import NonNegative, added, settings, tag


@settings
class Points(Space):
    """float32 rows `(d,)` become states `(row - mean) / scale`. A constant column has scale 0, and stays constant."""

    mean: tuple[float, ...]
    scale: tuple[NonNegative, ...]
    columns: tuple[str, ...] = ()
    name: Literal["points"] = tag("points")
    limits: tuple[float, float] | None = added(None)
    """Samples are clipped to these, as an imported model's own sampler clips them."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.mean),)

    @property
    def row_shape(self) -> tuple[int, ...]:
        return self.shape

    def encode(self, rows: Tensor, random: np.random.Generator | None = None) -> Tensor:
        return (rows - rows.new_tensor(self.mean)) / rows.new_tensor([scale or 1 for scale in self.scale])

    def decode(self, states: Tensor) -> Tensor:
        rows = states * states.new_tensor(self.scale) + states.new_tensor(self.mean)
        return rows.clamp(*self.limits) if self.limits else rows

    def normalized_error(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        return super().normalized_error(rows, others) / [scale or 1 for scale in self.scale]
