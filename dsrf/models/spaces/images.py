"""Images of one size."""

from typing import ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from dsrf.models.spaces.base import Space
from dsrf.settings import Count, settings, tag


@settings
class Images(Space):
    """uint8 rows `(H, W, C)` become states `(C, H, W)` in [-1, 1]."""

    channels: Count
    height: Count
    width: Count
    name: Literal["images"] = tag("images")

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
        return rows.permute(0, 3, 1, 2).contiguous().float() / 127.5 - 1

    def decode(self, states: Tensor) -> Tensor:
        # The cast comes last, because TensorRT has uint8 only as an output.
        return ((states + 1) * 127.5).round().clamp(0, 255).permute(0, 2, 3, 1).to(torch.uint8)

    def normalized_error(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        return super().normalized_error(rows, others) / 127.5
