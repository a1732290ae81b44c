"""Images of one size."""

from typing import ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from dsrf.models.spaces.base import Space
from dsrf.settings import Count, added, settings, tag

USUAL_RANGE = (-1.0, 1.0)


@settings
class Images(Space):
    """uint8 rows `(H, W, C)` become states `(C, H, W)` in `range`."""

    channels: Count
    height: Count
    width: Count
    name: Literal["images"] = tag("images")
    range: tuple[float, float] = added(USUAL_RANGE)
    """The states of black and white. Only an imported network has others than the usual."""
    stretched: bool = added(False)
    """Each sample is stretched from its own darkest value to its brightest, as some owners show theirs."""
    file_range: tuple[float, float] | None = added(None)
    """Black and white in training files of more than 8 bits, by which new conditions are read too."""

    mixed_precision: ClassVar[bool] = True
    mirrorable: ClassVar[bool] = True
    row_dtype = "uint8"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.channels, self.height, self.width)

    @property
    def row_shape(self) -> tuple[int, ...]:
        return (self.height, self.width, self.channels)

    def encode(self, rows: Tensor, random: np.random.Generator | None = None) -> Tensor:
        return rows.permute(0, 3, 1, 2).contiguous().float() / self._levels + self.range[0]

    def decode(self, states: Tensor) -> Tensor:
        levels = (self.pixels(states) + 1) * 127.5 if self.stretched else (states - self.range[0]) * self._levels
        # The cast comes last, because TensorRT has uint8 only as an output.
        return levels.round().clamp(0, 255).permute(0, 2, 3, 1).to(torch.uint8)

    def pixels(self, states: Tensor) -> Tensor:
        """The pictures in [-1, 1], as feature networks take them."""
        if self.stretched:
            states = states - states.amin(dim=(1, 2, 3), keepdim=True)
            return 2 * states / states.amax(dim=(1, 2, 3), keepdim=True).clamp(min=1e-6) - 1
        return states if self.range == USUAL_RANGE else (states - self.range[0]) * (self._levels / 127.5) - 1

    @property
    def _levels(self) -> float:
        """The grey levels in one unit of the states."""
        return 255 / (self.range[1] - self.range[0])

    def normalized_error(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        return super().normalized_error(rows, others) / 127.5
