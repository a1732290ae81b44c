"""A gated MLP for a few values given a condition, such as a simulator's parameters given its output."""

import math
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from dsrf.models.inputs import Context, InputBatch
from dsrf.models.networks.conditioning import (
    NO_CONTEXT,
    InputEncoder,
    Inputs,
    Shape,
    fourier_features,
    full_precision,
    input_embedding,
)
from dsrf.models.networks.lean import zeroed
from dsrf.models.spaces import Array
from dsrf.settings import Count, settings, tag

_FREQUENCIES = 8
_MAX_DENSE_VALUES = 256
_IQR_OF_A_NORMAL = 1.349
_MIN_STD = 0.01


@settings
class GatedMlp:
    """Residual blocks of an RMS norm and SwiGLU. Its conditions may have heavy tails."""

    width: Count = 128
    """Units in each hidden layer."""
    depth: Count = 6
    """The number of residual blocks."""
    name: Literal["gated-mlp"] = tag("gated-mlp")

    def build(self, shape: Shape, inputs: Inputs = ()) -> nn.Module:
        return GatedMlpNetwork(self, math.prod(shape), inputs)


def swiglu_block(h: Tensor, up: nn.Module) -> Tensor:
    """The hidden units of one block. `up` gives the gates and the values side by side."""
    gate, value = up(h * (h.square().mean(dim=1, keepdim=True) + 1e-6).rsqrt()).chunk(2, dim=1)
    return silu(gate) * value


class GatedMlpNetwork(InputEncoder):
    """It starts as the exact flow of a Gaussian whose mean is linear in the conditions, and learns what is left.

    The layers see `asinh((c - median) / scale)` of each condition. Its std would be set by a few outliers, and would
    squeeze all other rows together. Large conditions, classes and a table's columns get the usual embedding.
    """

    frequencies: Tensor
    median: Tensor
    scale: Tensor
    trend: Tensor
    mean: Tensor
    std: Tensor

    def __init__(self, settings: GatedMlp, size: int, inputs: Inputs) -> None:
        super().__init__()
        sizes = {one.name: math.prod(one.codec.shape) for one in inputs if isinstance(one.codec, Array)}
        self.dense = {name: count for name, count in sizes.items() if count <= _MAX_DENSE_VALUES}
        width, given = settings.width, sum(self.dense.values()) + len(self.dense)
        self.register_buffer("frequencies", math.pi / 2 * torch.arange(1.0, _FREQUENCIES + 1), persistent=False)
        for name, shape in {"median": (given,), "trend": (given, size), "mean": (size,)}.items():
            self.register_buffer(name, torch.zeros(shape))
        self.register_buffer("scale", torch.ones(given))
        self.register_buffer("std", torch.ones(size))
        others = [one for one in inputs if one.name not in self.dense]
        self.embedding = input_embedding(others, width) if others else None
        self.first = nn.Linear(size + 2 * _FREQUENCIES + given, width)
        self.ups = nn.ModuleList(nn.Linear(width, 2 * width) for _ in range(settings.depth))
        self.downs = nn.ModuleList(zeroed(nn.Linear(width, width)) for _ in range(settings.depth))
        self.last = zeroed(nn.Linear(width, size))

    @torch.no_grad()
    def calibrate(self, states: Tensor, inputs: InputBatch) -> None:
        """Fit the Gaussian and the conditions' scales to some of the data, on the CPU."""
        residuals = states.flatten(1) - states.flatten(1).mean(dim=0)
        self.mean.copy_(states.flatten(1).mean(dim=0))
        if self.dense:
            design = self._design(inputs)
            low, median, high = design.quantile(torch.tensor([0.25, 0.5, 0.75]), dim=0)
            varies = high - low > 1e-6  # A flag, or a value that is mostly the same, stays as it is.
            self.median.copy_(median * varies)
            self.scale.copy_(torch.where(varies, (high - low) / _IQR_OF_A_NORMAL, 1))
            gram = design.T @ design + design.shape[1] * torch.eye(design.shape[1])
            self.trend.copy_(torch.linalg.solve(gram, design.T @ residuals))
            residuals = residuals - design @ self.trend
        self.std.copy_(residuals.square().mean(dim=0).sqrt().clamp(min=_MIN_STD))

    def encode(self, inputs: InputBatch) -> Context:
        context = dict(self.embedding.encode(inputs)) if self.embedding else {}
        if self.dense:
            design = self._design(inputs)
            z = (design - self.median) / self.scale
            # This is asinh, which not every execution provider of onnxruntime has.
            context |= {"given": z.sign() * (z.abs() + (z.square() + 1).sqrt()).log(), "trend": design @ self.trend}
        return context

    def forward(self, t: Tensor, x: Tensor, context: Context = NO_CONTEXT) -> Tensor:
        time = t[:, None]
        with full_precision(x.device):
            mean = self.mean + context["trend"] if self.dense else self.mean
            inverse_std = ((time * self.std) ** 2 + (1 - time) ** 2).rsqrt()
            white = (x.flatten(1) - time * mean) * inverse_std
            # Narrow data emerges only near t = 1, so the layers are told the share of the state that is signal.
            signal = time * self.std.mean() / (time * self.std.mean() + 1 - time)
            parts = [white, fourier_features(signal, self.frequencies), *([context["given"]] if self.dense else [])]
            h = self.first(torch.cat([part.expand(x.shape[0], -1) for part in parts], dim=1))
        h = self.embedding(h, context) if self.embedding else h
        for up, down in zip(self.ups, self.downs, strict=True):
            h = h + down(swiglu_block(h, up))
        with full_precision(x.device):
            drift = (time * self.std**2 - (1 - time)) * white + self.std * self.last(h.float())
            return (mean + drift * inverse_std).reshape(x.shape)

    def _design(self, inputs: InputBatch) -> Tensor:
        return torch.cat([inputs.flagged(name) for name in self.dense], dim=1)
