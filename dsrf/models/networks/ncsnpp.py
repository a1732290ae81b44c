"""NCSN++ (Song et al., 2021) in the DDPM++ form that Rectified Flow and the paper use."""

import math
from functools import partial
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import nn

from dsrf.models.networks.conditioning import Inputs
from dsrf.models.networks.unet import Parts, Unet
from dsrf.models.networks.unet_blocks import Attention, ResidualBlock, TimeEmbedding
from dsrf.settings import Count, Fraction, Several, settings, tag

_RESCALE = math.sqrt(0.5)  # Keeps the variance of a sum of two branches level.


@settings
class Ncsnpp:
    """A U-Net for images of any size. The defaults are the paper's for CIFAR-10: 61,804,419 parameters."""

    width: Annotated[int, Field(ge=4, multiple_of=2)] = 128
    """Channels at multiplier 1."""
    multipliers: Annotated[Several[Count], Field(min_length=1)] = (1, 2, 2, 2)
    """Each level's channels, as a multiple of the width. Each level halves the resolution."""
    blocks: Count = 4
    """Residual blocks in each level on the way down; the way up has one more."""
    attention: Several[Count] = (16,)
    """Levels whose feature maps are this many pixels wide get self-attention. The middle always has it."""
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.1
    """The share of activations dropped in training."""
    patch: Count = 1
    """Squares of this side are folded into channels first: 2 makes the network about four times cheaper."""
    t_min: Fraction = 0.0
    """Earlier times are read as this one, for imported weights that never saw them."""
    name: Literal["ncsnpp"] = tag("ncsnpp")

    def build(self, shape: tuple[int, ...], inputs: Inputs = ()) -> nn.Module:
        count, size = self.width // 2, 4 * self.width
        frequencies = torch.exp(torch.arange(count) * (-math.log(10_000) / (count - 1)))
        block = partial(ResidualBlock, embedding=size, dropout=self.dropout, norm=_group_norm, rescale=_RESCALE)
        parts = Parts(
            embedding=TimeEmbedding(frequencies, size, inputs, scale=999, t_min=self.t_min),
            norm=_group_norm,
            block=block,
            attention=partial(Attention, norm=_group_norm, rescale=_RESCALE),
            halve=lambda channels: block(channels, channels, resize=nn.AvgPool2d(2)),
            double=lambda channels: block(channels, channels, resize=nn.Upsample(scale_factor=2)),
            attends_once_going_up=True,
        )
        return Unet(parts, shape, inputs, self.width, self.multipliers, self.blocks, self.attention, self.patch)


def _group_norm(channels: int) -> nn.GroupNorm:
    """At most 32 groups, of at least 4 channels each."""
    groups = max(count for count in range(1, min(channels // 4, 32) + 1) if channels % count == 0)
    return nn.GroupNorm(groups, channels, eps=1e-6)
