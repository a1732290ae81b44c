"""A U-Net that spends little arithmetic: no normalisation, no attention, and no layer at full resolution."""

import math
from itertools import pairwise
from typing import Annotated, Literal, TypeVar

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle, silu

from dsrf.errors import InputError
from dsrf.models.inputs import Context
from dsrf.models.networks.conditioning import (
    CONVOLUTIONS,
    NO_CONTEXT,
    ConcatConditions,
    Inputs,
    Shape,
    fourier_features,
    full_precision,
    input_embedding,
)
from dsrf.settings import Count, added, settings, tag

Layer = TypeVar("Layer", bound=nn.Module)

_COARSEST_SIDE = 8
_WIDEST = 4  # Times the width.
_FREQUENCIES = 8
_SIGMA_DATA = 0.6  # Of images in [-1, 1].


@settings
class Lean:
    """dsrf's own network for images of any height and width. It halves them until no side is above 8."""

    width: Annotated[int, Field(ge=2)] = 32
    """Channels at half resolution. Each coarser level has twice as many, up to four times the width."""
    blocks: Count = 1
    """Residual blocks in each level, each way."""
    name: Literal["lean"] = tag("lean")
    preconditioned: bool = added(True)
    """Whether it starts from the exact flow between two Gaussians. A run with `source` switches that off."""

    def build(self, shape: tuple[int, ...], inputs: Inputs = ()) -> nn.Module:
        if len(shape) != 3:
            raise InputError(f"A U-Net takes images, but the data's rows have shape {shape}. Use fourier-mlp or mlp.")
        return (LeanNetwork if self.preconditioned else LeanUnet)(shape, inputs, self.width, self.blocks)


class Embedding(nn.Module):
    """The time and the inputs as one vector."""

    frequencies: Tensor

    def __init__(self, size: int, inputs: Inputs) -> None:
        super().__init__()
        self.register_buffer("frequencies", 2 ** torch.linspace(0, 5, _FREQUENCIES), persistent=False)
        self.time = nn.Sequential(nn.Linear(2 * _FREQUENCIES, size), nn.SiLU(), nn.Linear(size, size))
        self.add_label = input_embedding(inputs, size)

    def forward(self, t: Tensor, context: Context) -> Tensor:
        with full_precision(t.device):
            return silu(self.add_label(self.time(fourier_features(t[:, None], self.frequencies)), context))


class LeanUnet(nn.Module):
    """For states `(C, *sides)` with one, two or three sides."""

    def __init__(self, shape: Shape, inputs: Inputs, width: int, depth: int) -> None:
        super().__init__()
        state_channels, *sides = shape
        levels = max(2, math.ceil(math.log2(max(sides) / _COARSEST_SIDE)))
        channels = [width * min(2**level, _WIDEST) for level in range(levels)]
        self.padding = tuple(amount for side in reversed(sides) for amount in (0, -side % 2**levels))
        cells, embedding = math.prod(math.ceil(side / 2**levels) for side in sides), 2 * width
        conv, corners = CONVOLUTIONS[len(sides)], 2 ** len(sides)

        def blocks() -> nn.ModuleList:
            return nn.ModuleList(nn.ModuleList(Block(conv, c, embedding) for _ in range(depth)) for c in channels)

        self.embedding, self.concat = Embedding(embedding, inputs), ConcatConditions(shape, inputs)
        # The first and the last layer overlap their neighbours. Separate patches would show as grain.
        self.first = conv(self.concat.channels, width, 4, stride=2, padding=1)
        self.halves = nn.ModuleList(conv(fine, coarse, 2, stride=2) for fine, coarse in pairwise(channels))
        self.down, self.middle, self.up = blocks(), Dense(conv, channels[-1], cells, width, embedding), blocks()
        self.doubles = nn.ModuleList(conv(coarse, corners * fine, 1) for fine, coarse in pairwise(channels))
        self.last = zeroed(conv(width, corners * state_channels, 3, padding=1))
        for layer in self.modules() if len(sides) == 2 else ():
            if isinstance(layer, nn.Conv2d):  # A volume's encoder has weights of five axes, which lack this layout.
                layer.to(memory_format=torch.channels_last)

    def forward(self, t: Tensor, x: Tensor, context: Context = NO_CONTEXT) -> Tensor:
        embedding, h, skips = self.embedding(t, context), self.concat(x, context), []
        h = self.first(pad(h, self.padding) if any(self.padding) else h)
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
                h = skips.pop() + _doubled(self.doubles[level - 1](h))
        return _doubled(self.last(h))[:, :, *map(slice, x.shape[2:])].to(x.dtype)


class LeanNetwork(LeanUnet):
    """`v = (t s^2 - (1 - t)) / V * x + s / sqrt(V) * F(t, x / sqrt(V))`, with `V = (t s)^2 + (1 - t)^2`.

    The first term is the exact velocity of Gaussian data of std `s`. So the U-Net `F` learns only what is left, and
    its input and its target have unit variance at every time (after Karras and others, 2022).
    """

    def forward(self, t: Tensor, x: Tensor, context: Context = NO_CONTEXT) -> Tensor:
        time = t.view(-1, 1, 1, 1)
        variance = (time * _SIGMA_DATA) ** 2 + (1 - time) ** 2
        residual = super().forward(t, x * variance.rsqrt(), context)
        return (time * _SIGMA_DATA**2 - (1 - time)) / variance * x + _SIGMA_DATA * variance.rsqrt() * residual


class Block(nn.Module):
    """Two convolutions beside a shortcut. Time and inputs scale and shift what lies between them."""

    def __init__(self, conv: type[nn.Module], channels: int, embedding: int) -> None:
        super().__init__()
        self.first = conv(channels, channels, 3, padding=1)
        self.modulation = zeroed(nn.Linear(embedding, 2 * channels))
        self.second = zeroed(conv(channels, channels, 3, padding=1))

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        scale, shift = self.modulation(embedding)[:, :, *[None] * (x.dim() - 2)].chunk(2, dim=1)
        return self.second(silu(self.first(silu(x)) * (1 + scale) + shift)) + x


class Dense(nn.Module):
    """An MLP across the whole coarsest map, beside a shortcut. It stands in for attention."""

    def __init__(self, conv: type[nn.Module], channels: int, cells: int, width: int, embedding: int) -> None:
        super().__init__()
        narrow, hidden = width // 2, 8 * width
        self.narrow = conv(channels, narrow, 1)
        self.gather, self.time = nn.Linear(narrow * cells, hidden), nn.Linear(embedding, hidden)
        self.hidden, self.scatter = nn.Linear(hidden, hidden), nn.Linear(hidden, narrow * cells)
        self.widen = zeroed(conv(narrow, channels, 1))

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        cells = self.narrow(x).movedim(1, -1)
        h = self.gather(cells.flatten(1)) + self.time(embedding)
        h = self.scatter(silu(h + self.hidden(silu(h))))
        return self.widen(h.unflatten(1, cells.shape[1:]).movedim(-1, 1)) + x


def zeroed(layer: Layer) -> Layer:
    """So that each branch starts as its shortcut."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def _doubled(h: Tensor) -> Tensor:
    """Each side twice as long, out of the channels."""
    if h.dim() == 4:
        return pixel_shuffle(h, 2)
    for axis in range(2, h.dim()):
        h = h.unflatten(1, (-1, 2)).movedim(2, axis + 1).flatten(axis, axis + 1)
    return h
