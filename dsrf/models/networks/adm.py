"""The U-Net of Dhariwal and Nichol (2021), in the form that torchcfm's image examples train."""

import math
from functools import partial
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor, nn

from dsrf.errors import InputError
from dsrf.models.networks.conditioning import Inputs
from dsrf.models.networks.unet import Parts, Unet
from dsrf.models.networks.unet_blocks import Attention, ResidualBlock, TimeEmbedding, convolution
from dsrf.settings import Count, Several, settings, tag

_GROUPS = 32


@settings
class Adm:
    """The U-Net that torchcfm's checkpoints open as. The defaults are its CIFAR-10 settings."""

    width: Annotated[int, Field(ge=_GROUPS, multiple_of=_GROUPS)] = 128
    """Channels at multiplier 1."""
    multipliers: Annotated[Several[Count], Field(min_length=1)] = (1, 2, 2, 2)
    """Each level's channels, as a multiple of the width."""
    blocks: Count = 2
    """Residual blocks in each level on the way down."""
    attention: Several[Count] = (16,)
    """Levels whose feature maps are this many pixels wide get self-attention."""
    heads: Count | None = None
    """Attention heads; by default, one for every 64 channels."""
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.1
    """The share of activations dropped in training."""
    name: Literal["adm"] = tag("adm")

    def build(self, shape: tuple[int, ...], inputs: Inputs = ()) -> nn.Module:
        count, size = self.width // 2, 4 * self.width
        norm = partial(nn.GroupNorm, _GROUPS)
        parts = Parts(
            embedding=TimeEmbedding(torch.exp(-math.log(10_000) * torch.arange(count) / count), size, inputs),
            norm=norm,
            block=partial(ResidualBlock, embedding=size, dropout=self.dropout, norm=norm),
            attention=lambda channels: Attention(channels, norm, heads=self._count_heads(channels)),
            halve=lambda channels: Resize(nn.Identity(), convolution(channels, channels, stride=2)),
            double=lambda channels: Resize(nn.Upsample(scale_factor=2), convolution(channels, channels)),
            attends_once_going_up=False,
        )
        return Unet(parts, shape, inputs, self.width, self.multipliers, self.blocks, self.attention)

    def _count_heads(self, channels: int) -> int:
        if channels % (self.heads or 64):
            split = f"{self.heads} heads" if self.heads else "heads of 64"
            raise InputError(f"Attention over {channels} channels cannot have {split}. Give --heads a divisor of it.")
        return self.heads or channels // 64


class Resize(nn.Module):
    """A change of resolution by one convolution, which does not see the time."""

    def __init__(self, resample: nn.Module, conv: nn.Conv2d) -> None:
        super().__init__()
        self.resample, self.conv = resample, conv

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        return self.conv(self.resample(x))
