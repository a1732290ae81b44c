"""A small MLP that learns sharp edges quickly."""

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
    fourier_features,
    full_precision,
    input_embedding,
)
from dsrf.settings import Count, settings, tag

_TIME_OCTAVES = 6
_STATE_OCTAVES = 4
_LONGEST_TREND = 256
_STATE_FREQUENCIES = 32  # Over all coordinates: in many dimensions, fine detail would only fit the sampling noise.


@settings
class FourierMlp:
    """A SiLU MLP on Fourier features of `t` and, in few dimensions, of `x`."""

    width: Count = 256
    """Units in each hidden layer."""
    depth: Count = 3
    """The number of hidden layers."""
    name: Literal["fourier-mlp"] = tag("fourier-mlp")

    def build(self, shape: tuple[int, ...], inputs: Inputs = ()) -> nn.Module:
        return FourierMlpNetwork(self, math.prod(shape), inputs)


class FourierMlpNetwork(InputEncoder):
    """`v = mlp(t, x) + gain(t) * x`. The gain carries the part of `v` that cancels the noise past the hidden layers."""

    time_frequencies: Tensor
    state_frequencies: Tensor
    trend: Tensor | None

    def __init__(self, spec: FourierMlp, size: int, inputs: Inputs) -> None:
        super().__init__()
        octaves = min(_STATE_OCTAVES, _STATE_FREQUENCIES // size)
        self.register_buffer("time_frequencies", 2.0 ** torch.arange(_TIME_OCTAVES))
        self.register_buffer("state_frequencies", 2.0 ** torch.arange(octaves))
        vectors = [one for one in inputs if len(one.codec.shape) == 1 and "float" in one.codec.row_dtype]
        self.regressed = {one.name: one.codec.shape[0] + 1 for one in vectors if one.codec.shape[0] <= _LONGEST_TREND}
        self.register_buffer("trend", torch.zeros(sum(self.regressed.values()), size) if self.regressed else None)
        self.time = nn.Linear(2 * _TIME_OCTAVES, spec.width, bias=False)
        self.gain = nn.Linear(2 * _TIME_OCTAVES, size)
        self.add_label = input_embedding(inputs, spec.width)
        self.first = nn.Linear(size * (1 + 2 * octaves), spec.width)
        self.hidden = nn.ModuleList(nn.Linear(spec.width, spec.width) for _ in range(spec.depth - 1))
        self.last = nn.Linear(spec.width, size)
        for weight in (parameter for parameter in self.hidden.parameters() if parameter.dim() == 2):
            nn.init.kaiming_normal_(weight)  # PyTorch's smaller default learns edges more slowly.
        for parameter in self.gain.parameters():
            nn.init.zeros_(parameter)

    @torch.no_grad()
    def calibrate(self, states: Tensor, inputs: InputBatch) -> None:
        """Take the part of the data that is linear in its short vectors off the layers, which extrapolate it poorly."""
        if self.trend is not None:
            design = self._design(inputs)
            gram = design.T @ design + design.shape[1] * torch.eye(design.shape[1])
            self.trend.copy_(torch.linalg.solve(gram, design.T @ states.flatten(1)))

    def encode(self, inputs: InputBatch) -> Context:
        context = self.add_label.encode(inputs)
        return context if self.trend is None else {**context, "trend": self._design(inputs) @ self.trend}

    def forward(self, t: Tensor, x: Tensor, context: Context = NO_CONTEXT) -> Tensor:
        state = x.flatten(1)
        with full_precision(x.device):
            trend = context.get("trend")
            state = state if trend is None else state - t[:, None] * trend
            time = fourier_features(t[:, None], self.time_frequencies)
            h = self.first(self._features(state)) + self.add_label(self.time(time), context)
            linear_part = self.gain(time) * state if trend is None else self.gain(time) * state + trend
        h = silu(h)
        for layer in self.hidden:
            h = silu(layer(h))
        return (linear_part + self.last(h)).reshape(x.shape)

    def _design(self, inputs: InputBatch) -> Tensor:
        return torch.cat([inputs.flagged(name) for name in self.regressed], dim=1)

    def _features(self, state: Tensor) -> Tensor:
        if len(self.state_frequencies) == 0:
            return state
        return torch.cat([state, fourier_features(state, self.state_frequencies)], dim=1)
