"""The layers of NCSN++."""

import math
from collections.abc import Callable
from typing import TypeVar

from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention, silu

Layer = TypeVar("Layer", nn.Linear, nn.Conv2d)

_RESCALE = math.sqrt(0.5)  # Keeps the variance of a sum of two branches level.
NEAR_ZERO = 1e-5  # The gain of a branch's last layer, so that each block starts as its shortcut.


def initialised(layer: Layer, gain: float = 1.0) -> Layer:
    nn.init.xavier_uniform_(layer.weight, gain)
    assert layer.bias is not None
    nn.init.zeros_(layer.bias)
    return layer


def convolution(inputs: int, outputs: int, size: int = 3, gain: float = 1.0) -> nn.Conv2d:
    return initialised(nn.Conv2d(inputs, outputs, size, padding=size // 2), gain)


def group_norm(channels: int) -> nn.GroupNorm:
    """At most 32 groups, of at least 4 channels each."""
    groups = max(count for count in range(1, 33) if channels % count == 0 and count <= max(1, channels // 4))
    return nn.GroupNorm(groups, channels, eps=1e-6)


class ResidualBlock(nn.Module):
    """BigGAN's block: two convolutions with the time added between them, beside a shortcut. `resize` acts on both."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        embedding: int,
        dropout: float,
        resize: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.resize = resize or nn.Identity()
        self.norm1 = group_norm(inputs)
        self.conv1 = convolution(inputs, outputs)
        self.time = initialised(nn.Linear(embedding, outputs))
        self.norm2 = group_norm(outputs)
        self.dropout = nn.Dropout(dropout)
        self.conv2 = convolution(outputs, outputs, gain=NEAR_ZERO)
        self.shortcut = convolution(inputs, outputs, size=1) if resize or inputs != outputs else nn.Identity()

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        h = self.conv1(self.resize(silu(self.norm1(x)))) + self.time(embedding)[:, :, None, None]
        h = self.conv2(self.dropout(silu(self.norm2(h))))
        return (h + self.shortcut(self.resize(x))) * _RESCALE


class Attention(nn.Module):
    """One head of self-attention over the pixels, beside a shortcut."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.norm = group_norm(channels)
        self.query, self.key, self.value = (
            initialised(nn.Linear(channels, channels), math.sqrt(0.1)) for _ in range(3)
        )
        self.out = initialised(nn.Linear(channels, channels), NEAR_ZERO)

    def forward(self, x: Tensor) -> Tensor:
        pixels = self.norm(x).flatten(2).mT[:, None]  # (batch, 1 head, H W, C): the fused kernels want four axes.
        h = self.out(scaled_dot_product_attention(self.query(pixels), self.key(pixels), self.value(pixels)))
        return (x + h[:, 0].mT.unflatten(2, x.shape[2:])) * _RESCALE


class Stage(nn.Module):
    """A residual block, with or without attention after it."""

    def __init__(self, block: ResidualBlock, attend: bool = False) -> None:
        super().__init__()
        self.block = block
        self.attention = Attention(block.conv2.out_channels) if attend else nn.Identity()

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        return self.attention(self.block(x, embedding))
