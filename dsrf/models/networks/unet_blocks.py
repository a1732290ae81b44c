"""The layers of a U-Net. `rescale` multiplies each sum of a branch and its shortcut."""

import math
from collections.abc import Callable
from typing import TypeVar

from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention, silu

from dsrf.models.inputs import Context
from dsrf.models.networks.conditioning import Inputs, fourier_features, full_precision, input_embedding

Layer = TypeVar("Layer", nn.Linear, nn.Conv2d)
MakeNorm = Callable[[int], nn.GroupNorm]

NEAR_ZERO = 1e-5  # The gain of a branch's last layer, so that each block starts as its shortcut.


def _initialised(layer: Layer, gain: float = 1.0) -> Layer:
    nn.init.xavier_uniform_(layer.weight, gain)
    assert layer.bias is not None
    nn.init.zeros_(layer.bias)
    return layer


def convolution(inputs: int, outputs: int, size: int = 3, stride: int = 1, gain: float = 1.0) -> nn.Conv2d:
    return _initialised(nn.Conv2d(inputs, outputs, size, stride, padding=size // 2), gain)


class TimeEmbedding(nn.Module):
    """Sinusoids of `scale * max(t, t_min)` through two layers, plus the inputs: `(n,)` gives `(n, size)`."""

    frequencies: Tensor

    def __init__(self, frequencies: Tensor, size: int, inputs: Inputs, scale: float = 1.0, t_min: float = 0.0) -> None:
        super().__init__()
        self.register_buffer("frequencies", frequencies, persistent=False)
        self.scale, self.t_min = scale, t_min
        self.first = _initialised(nn.Linear(2 * len(frequencies), size))
        self.second = _initialised(nn.Linear(size, size))
        self.add_label = input_embedding(inputs, size)

    def forward(self, t: Tensor, context: Context) -> Tensor:
        with full_precision(t.device):
            h = self.first(fourier_features(self.scale * t.clamp(min=self.t_min)[:, None], self.frequencies))
            return silu(self.add_label(self.second(silu(h)), context))


class ResidualBlock(nn.Module):
    """Two convolutions with the time added between them, beside a shortcut. `resize` acts on both, as in BigGAN."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        embedding: int,
        dropout: float,
        norm: MakeNorm,
        rescale: float = 1.0,
        resize: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.rescale = rescale
        self.resize = resize or nn.Identity()
        self.norm1 = norm(inputs)
        self.conv1 = convolution(inputs, outputs)
        self.time = _initialised(nn.Linear(embedding, outputs))
        self.norm2 = norm(outputs)
        self.dropout = nn.Dropout(dropout)
        self.conv2 = convolution(outputs, outputs, gain=NEAR_ZERO)
        self.shortcut = convolution(inputs, outputs, size=1) if resize or inputs != outputs else nn.Identity()

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        h = self.conv1(self.resize(silu(self.norm1(x)))) + self.time(embedding)[:, :, None, None]
        h = self.conv2(self.dropout(silu(self.norm2(h))))
        return (h + self.shortcut(self.resize(x))) * self.rescale


class Attention(nn.Module):
    """Self-attention over the pixels, beside a shortcut."""

    def __init__(self, channels: int, norm: MakeNorm, rescale: float = 1.0, heads: int = 1) -> None:
        super().__init__()
        self.rescale, self.heads = rescale, heads
        self.norm = norm(channels)
        self.query = _initialised(nn.Linear(channels, channels), math.sqrt(0.1))
        self.key = _initialised(nn.Linear(channels, channels), math.sqrt(0.1))
        self.value = _initialised(nn.Linear(channels, channels), math.sqrt(0.1))
        self.out = _initialised(nn.Linear(channels, channels), NEAR_ZERO)

    def forward(self, x: Tensor) -> Tensor:
        pixels = self.norm(x).flatten(2).mT
        query, key, value = (
            project(pixels).unflatten(2, (self.heads, -1)).transpose(1, 2)  # (batch, heads, H W, C / heads)
            for project in (self.query, self.key, self.value)
        )
        h = self.out(scaled_dot_product_attention(query, key, value).transpose(1, 2).flatten(2))
        return (x + h.mT.unflatten(2, x.shape[2:])) * self.rescale


class Stage(nn.Module):
    """A block that sees the time, with or without attention after it."""

    def __init__(self, block: nn.Module, attention: Attention | None = None) -> None:
        super().__init__()
        self.block = block
        self.attention = attention or nn.Identity()

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        return self.attention(self.block(x, embedding))
