"""The map between rows in the data's own units and the states that the flow moves."""

from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor

from dsrf.settings import Count, NonNegative, settings, tag


@settings
class Images:
    """uint8 rows `(H, W, C)` become states `(C, H, W)` in [-1, 1]."""

    channels: Count
    height: Count
    width: Count
    name: Literal["images"] = tag("images")

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.channels, self.height, self.width)

    def encode(self, rows: Tensor) -> Tensor:
        return rows.permute(0, 3, 1, 2).contiguous().float() / 127.5 - 1

    def decode(self, states: Tensor) -> Tensor:
        """The one rounding to uint8 that scores, samples and exports all share."""
        return ((states + 1) * 127.5).round().clamp(0, 255).permute(0, 2, 3, 1).to(torch.uint8)


@settings
class Points:
    """float32 rows `(d,)` become states `(row - mean) / scale`. A constant column has scale 0, and stays constant."""

    mean: tuple[float, ...]
    scale: tuple[NonNegative, ...]
    columns: tuple[str, ...] = ()
    name: Literal["points"] = tag("points")

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.mean),)

    def encode(self, rows: Tensor) -> Tensor:
        return (rows - rows.new_tensor(self.mean)) / rows.new_tensor([scale or 1 for scale in self.scale])

    def decode(self, states: Tensor) -> Tensor:
        return states * states.new_tensor(self.scale) + states.new_tensor(self.mean)


Space = Annotated[Images | Points, Field(discriminator="name")]
