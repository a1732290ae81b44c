"""NCSN++ (Song et al., 2021) in the DDPM++ form that Rectified Flow and the paper use."""

import math
from collections.abc import Callable
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle, pixel_unshuffle, silu

from dsrf.errors import InputError
from dsrf.models.networks.conditioning import AddLabel, full_precision, waves
from dsrf.models.networks.ncsnpp_blocks import NEAR_ZERO, ResidualBlock, Stage, convolution, group_norm, initialised
from dsrf.settings import Count, Fraction, settings, tag


@settings
class Ncsnpp:
    """A U-Net for images of any size. The defaults are the paper's for CIFAR-10: 61,804,419 parameters."""

    width: Annotated[int, Field(ge=4, multiple_of=2)] = 128
    """Channels at multiplier 1."""
    multipliers: Annotated[tuple[Count, ...], Field(min_length=1)] = (1, 2, 2, 2)
    """Each level's channels, as a multiple of the width. Each level halves the resolution."""
    blocks: Count = 4
    """Residual blocks in each level on the way down; the way up has one more."""
    attention: tuple[Count, ...] = (16,)
    """Levels whose feature maps are this many pixels wide get self-attention. The middle always has it."""
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.1
    """The share of activations dropped in training."""
    patch: Count = 1
    """Squares of this side are folded into channels first: 2 makes the network about four times cheaper."""
    t_min: Fraction = 0.0
    """Earlier times are read as this one, for imported weights that never saw them."""
    name: Literal["ncsnpp"] = tag("ncsnpp")

    def build(self, shape: tuple[int, ...], classes: int) -> nn.Module:
        if len(shape) != 3:
            raise InputError(
                f"The network ncsnpp takes images, but the data's rows have shape {shape}. Use fourier-mlp or mlp."
            )
        return NcsnppNetwork(self, shape, classes)


class TimeEmbedding(nn.Module):
    """Sinusoids of `999 t` through two layers, plus the class: `(n,)` gives `(n, 4 width)`."""

    frequencies: Tensor

    def __init__(self, width: int, classes: int, t_min: float) -> None:
        super().__init__()
        count = width // 2
        frequencies = torch.exp(torch.arange(count) * (-math.log(10_000) / (count - 1)))
        self.register_buffer("frequencies", frequencies, persistent=False)
        self.t_min = t_min
        self.first = initialised(nn.Linear(width, 4 * width))
        self.second = initialised(nn.Linear(4 * width, 4 * width))
        self.add_label = AddLabel(classes, 4 * width)

    def forward(self, t: Tensor, label: Tensor | None) -> Tensor:
        with full_precision(t.device):
            h = self.first(waves(999 * t.clamp(min=self.t_min)[:, None], self.frequencies))
            return silu(self.add_label(self.second(silu(h)), label))


class NcsnppNetwork(nn.Module):
    """Layers are declared in the order in which they run, which the import of Rectified Flow's weights relies on."""

    def __init__(self, spec: Ncsnpp, shape: tuple[int, ...], classes: int) -> None:
        super().__init__()
        colours, height, width = shape
        multiple = spec.patch * 2 ** (len(spec.multipliers) - 1)
        self.patch = spec.patch
        self.padding = (0, -width % multiple, 0, -height % multiple)
        side = (width + self.padding[1]) // spec.patch
        levels = [(spec.width * m, side >> level in spec.attention) for level, m in enumerate(spec.multipliers)]

        def stage(inputs: int, outputs: int, attend: bool = False, resize: Callable | None = None) -> Stage:
            return Stage(ResidualBlock(inputs, outputs, 4 * spec.width, spec.dropout, resize), attend)

        self.embedding = TimeEmbedding(spec.width, classes, spec.t_min)
        self.first = convolution(colours * spec.patch**2, spec.width)

        self.down = nn.ModuleList()
        skips = [spec.width]
        for level, (channels, attend) in enumerate(levels):
            if level > 0:
                self.down.append(stage(skips[-1], skips[-1], resize=nn.AvgPool2d(2)))
                skips.append(skips[-1])
            for _ in range(spec.blocks):
                self.down.append(stage(skips[-1], channels, attend))
                skips.append(channels)

        current = skips[-1]
        self.middle = nn.ModuleList([stage(current, current, attend=True), stage(current, current)])

        self.up = nn.ModuleList()
        self.takes_skip: list[bool] = []
        for channels, attend in reversed(levels):
            if self.up:
                self.up.append(stage(current, current, resize=nn.Upsample(scale_factor=2)))
                self.takes_skip.append(False)
            for block in range(spec.blocks + 1):
                self.up.append(stage(current + skips.pop(), channels, attend and block == spec.blocks))
                self.takes_skip.append(True)
                current = channels

        self.norm = group_norm(current)
        self.last = convolution(current, colours * spec.patch**2, gain=NEAR_ZERO)

    def forward(self, t: Tensor, x: Tensor, label: Tensor | None = None) -> Tensor:
        embedding = self.embedding(t, label)
        skips = [self.first(self._fold(x))]
        for stage in self.down:
            skips.append(stage(skips[-1], embedding))
        h = skips[-1]
        for stage in self.middle:
            h = stage(h, embedding)
        for stage, takes_skip in zip(self.up, self.takes_skip, strict=True):
            h = stage(torch.cat([h, skips.pop()], dim=1) if takes_skip else h, embedding)
        return self._unfold(self.last(silu(self.norm(h))), like=x)

    def _fold(self, x: Tensor) -> Tensor:
        x = pad(x, self.padding) if any(self.padding) else x
        return pixel_unshuffle(x, self.patch) if self.patch > 1 else x

    def _unfold(self, h: Tensor, like: Tensor) -> Tensor:
        h = pixel_shuffle(h, self.patch) if self.patch > 1 else h
        return h[:, :, : like.shape[2], : like.shape[3]].to(like.dtype)
