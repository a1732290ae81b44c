"""A U-Net that spends little arithmetic: no normalisation, no attention, and no layer at full resolution."""

import math
from itertools import pairwise
from typing import Annotated, Literal, TypeVar

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle, silu

from dsrf.errors import InputError
from dsrf.models.networks.conditioning import AddLabel, full_precision, waves
from dsrf.settings import Count, settings, tag

Layer = TypeVar("Layer", nn.Linear, nn.Conv2d)

_COARSEST_SIDE = 8
_WIDEST = 4  # Times the width.
_FREQUENCIES = 8
_DATA_SPREAD = 0.6  # Of images in [-1, 1].


@settings
class Lean:
    """dsrf's own network for images of any height and width. It halves them until no side is above 8."""

    width: Annotated[int, Field(ge=2)] = 32
    """Channels at half resolution. Each coarser level has twice as many, up to four times the width."""
    blocks: Count = 1
    """Residual blocks in each level, each way."""
    name: Literal["lean"] = tag("lean")

    def build(self, shape: tuple[int, ...], classes: int) -> nn.Module:
        if len(shape) != 3:
            raise InputError(f"A U-Net takes images, but the data's rows have shape {shape}. Use fourier-mlp or mlp.")
        return LeanNetwork(self, shape, classes)


class LeanNetwork(nn.Module):
    """`v = (t s^2 - (1 - t)) / V * x + s / sqrt(V) * F(t, x / sqrt(V))`, with `V = (t s)^2 + (1 - t)^2`.

    The first term is the exact velocity of Gaussian data of spread `s`. So `F` learns only what is left, and its input
    and its target have unit variance at every time (after Karras and others, 2022).
    """

    frequencies: Tensor

    def __init__(self, spec: Lean, shape: tuple[int, ...], classes: int) -> None:
        super().__init__()
        colours, rows, columns = shape
        levels = max(2, math.ceil(math.log2(max(rows, columns) / _COARSEST_SIDE)))
        channels = [spec.width * min(2**level, _WIDEST) for level in range(levels)]
        self.padding = (0, -columns % 2**levels, 0, -rows % 2**levels)
        cells, embedding = math.ceil(rows / 2**levels) * math.ceil(columns / 2**levels), 2 * spec.width

        def blocks() -> nn.ModuleList:
            return nn.ModuleList(nn.ModuleList(Block(c, embedding) for _ in range(spec.blocks)) for c in channels)

        self.register_buffer("frequencies", 2 ** torch.linspace(0, 5, _FREQUENCIES), persistent=False)
        self.time = nn.Sequential(nn.Linear(2 * _FREQUENCIES, embedding), nn.SiLU(), nn.Linear(embedding, embedding))
        self.add_label = AddLabel(classes, embedding)
        # The first and the last layer overlap their neighbours. Separate patches would show as grain.
        self.first = nn.Conv2d(colours, spec.width, 4, stride=2, padding=1)
        self.halves = nn.ModuleList(nn.Conv2d(fine, coarse, 2, stride=2) for fine, coarse in pairwise(channels))
        self.down, self.middle, self.up = blocks(), Dense(channels[-1], cells, spec.width, embedding), blocks()
        self.doubles = nn.ModuleList(nn.Conv2d(coarse, 4 * fine, 1) for fine, coarse in pairwise(channels))
        self.last = _zeroed(nn.Conv2d(spec.width, 4 * colours, 3, padding=1))
        self.to(memory_format=torch.channels_last)

    def forward(self, t: Tensor, x: Tensor, label: Tensor | None = None) -> Tensor:
        with full_precision(x.device):
            embedding = silu(self.add_label(self.time(waves(t[:, None], self.frequencies)), label))
        return self.velocity(t, x, embedding)

    def velocity(self, t: Tensor, x: Tensor, embedding: Tensor) -> Tensor:
        t = t.view(-1, 1, 1, 1)
        variance = (t * _DATA_SPREAD) ** 2 + (1 - t) ** 2
        residual = self.unet(x * variance.rsqrt(), embedding)
        return (t * _DATA_SPREAD**2 - (1 - t)) / variance * x + _DATA_SPREAD * variance.rsqrt() * residual

    def unet(self, x: Tensor, embedding: Tensor) -> Tensor:
        """`F`."""
        h, skips = self.first(pad(x, self.padding) if any(self.padding) else x), []
        for level, blocks in enumerate(self.down):
            if level:
                skips.append(h)
                h = self.halves[level - 1](h)
            for block in blocks:  # type: ignore[attr-defined]
                h = block(h, embedding)
        h = self.middle(h, embedding)
        for level in reversed(range(len(self.up))):
            for block in self.up[level]:  # type: ignore[attr-defined]
                h = block(h, embedding)
            if level:
                h = skips.pop() + pixel_shuffle(self.doubles[level - 1](h), 2)
        return pixel_shuffle(self.last(h), 2)[:, :, : x.shape[2], : x.shape[3]].to(x.dtype)


class Block(nn.Module):
    """Two convolutions beside a shortcut. Time and class scale and shift what lies between them."""

    def __init__(self, channels: int, embedding: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, channels, 3, padding=1)
        self.modulation = _zeroed(nn.Linear(embedding, 2 * channels))
        self.second = _zeroed(nn.Conv2d(channels, channels, 3, padding=1))

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        scale, shift = self.modulation(embedding)[:, :, None, None].chunk(2, dim=1)
        return self.second(silu(self.first(silu(x)) * (1 + scale) + shift)) + x


class Dense(nn.Module):
    """A perceptron across the whole coarsest map, beside a shortcut. It stands in for attention."""

    def __init__(self, channels: int, cells: int, width: int, embedding: int) -> None:
        super().__init__()
        narrow, hidden = width // 2, 8 * width
        self.narrow = nn.Conv2d(channels, narrow, 1)
        self.gather, self.time = nn.Linear(narrow * cells, hidden), nn.Linear(embedding, hidden)
        self.hidden, self.scatter = nn.Linear(hidden, hidden), nn.Linear(hidden, narrow * cells)
        self.widen = _zeroed(nn.Conv2d(narrow, channels, 1))

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        cells = self.narrow(x).permute(0, 2, 3, 1)
        h = self.gather(cells.flatten(1)) + self.time(embedding)
        h = self.scatter(silu(h + self.hidden(silu(h))))
        return self.widen(h.unflatten(1, cells.shape[1:]).permute(0, 3, 1, 2)) + x


def _zeroed(layer: Layer) -> Layer:
    """So that each branch starts as its shortcut."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer
