"""The U-Net skeleton that NCSN++ and ADM share."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle, pixel_unshuffle, silu

from dsrf.errors import InputError
from dsrf.models.inputs import Context
from dsrf.models.networks.conditioning import NO_CONTEXT, ConcatConditions, Inputs
from dsrf.models.networks.unet_blocks import NEAR_ZERO, Attention, MakeNorm, Stage, TimeEmbedding, convolution


@dataclass(frozen=True)
class Parts:
    """What tells one U-Net from another. Each function builds a layer from channel counts."""

    embedding: TimeEmbedding
    norm: MakeNorm
    block: Callable[[int, int], nn.Module]
    attention: Callable[[int], Attention]
    halve: Callable[[int], nn.Module]
    double: Callable[[int], nn.Module]
    attends_once_going_up: bool
    """Whether only a level's last block has attention on the way up, rather than all of them."""

    def stage(self, inputs: int, outputs: int, attend: bool) -> Stage:
        return Stage(self.block(inputs, outputs), self.attention(outputs) if attend else None)


class Unet(nn.Module):
    """Layers are declared in the order in which they run; the import of other projects' weights relies on that."""

    def __init__(
        self,
        parts: Parts,
        shape: tuple[int, ...],
        inputs: Inputs,
        width: int,
        multipliers: tuple[int, ...],
        blocks: int,
        attention: tuple[int, ...],
        patch: int = 1,
    ) -> None:
        super().__init__()
        if len(shape) != 3:
            raise InputError(f"A U-Net takes images, but the data's rows have shape {shape}. Use fourier-mlp or mlp.")
        colours, rows, columns = shape
        multiple = patch * 2 ** (len(multipliers) - 1)
        self.patch = patch
        self.padding = (0, -columns % multiple, 0, -rows % multiple)
        sides = level_sides(columns, len(multipliers), patch)
        levels = [(width * multiplier, side in attention) for multiplier, side in zip(multipliers, sides, strict=True)]

        self.embedding, self.concat = parts.embedding, ConcatConditions(shape, inputs)
        self.first = convolution(self.concat.channels * patch**2, width)

        self.down = nn.ModuleList()
        skips = [width]
        for channels, attend in levels:
            if self.down:
                self.down.append(Stage(parts.halve(skips[-1])))
                skips.append(skips[-1])
            for _ in range(blocks):
                self.down.append(parts.stage(skips[-1], channels, attend))
                skips.append(channels)

        current = skips[-1]
        self.middle = nn.ModuleList(parts.stage(current, current, attend) for attend in (True, False))

        self.up = nn.ModuleList()
        self.takes_skip: list[bool] = []
        for channels, attend in reversed(levels):
            if self.up:
                self.up.append(Stage(parts.double(current)))
                self.takes_skip.append(False)
            for block in range(blocks + 1):
                may_attend = block == blocks or not parts.attends_once_going_up
                self.up.append(parts.stage(current + skips.pop(), channels, attend and may_attend))
                self.takes_skip.append(True)
                current = channels

        self.norm = parts.norm(current)
        self.last = convolution(current, colours * patch**2, gain=NEAR_ZERO)

    def forward(self, t: Tensor, x: Tensor, context: Context = NO_CONTEXT) -> Tensor:
        embedding = self.embedding(t, context)
        skips = [self.first(self._fold(self.concat(x, context)))]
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


def level_sides(columns: int, levels: int, patch: int = 1) -> list[int]:
    """How many pixels wide each level's feature maps are, once the image is padded so that each halving is exact."""
    smallest = -(-columns // (patch * 2 ** (levels - 1)))
    return [smallest * 2**halvings for halvings in reversed(range(levels))]
