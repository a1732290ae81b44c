"""A small perceptron that learns sharp edges quickly."""

import math
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from dsrf.models.networks.conditioning import full_precision, label_layer, waves
from dsrf.settings import Count, settings, tag

_TIME_OCTAVES = 6
_STATE_OCTAVES = 4
_STATE_FREQUENCIES = 32  # Over all coordinates: in many dimensions, fine detail would only fit the sampling noise.


@settings
class FourierMlp:
    """A SiLU perceptron on Fourier features of `t` and, in few dimensions, of `x`."""

    width: Count = 256
    """Units in each hidden layer."""
    depth: Count = 3
    """The number of hidden layers."""
    name: Literal["fourier-mlp"] = tag("fourier-mlp")

    def build(self, shape: tuple[int, ...], classes: int, given: tuple[int, ...] = ()) -> nn.Module:
        return FourierMlpNetwork(self, math.prod(shape), classes, given)


class FourierMlpNetwork(nn.Module):
    """`v = mlp(t, x) + gain(t) * x`. The gain carries the part of `v` that cancels the noise past the hidden layers."""

    time_frequencies: Tensor
    state_frequencies: Tensor

    def __init__(self, spec: FourierMlp, size: int, classes: int, given: tuple[int, ...]) -> None:
        super().__init__()
        octaves = min(_STATE_OCTAVES, _STATE_FREQUENCIES // size)
        self.register_buffer("time_frequencies", 2.0 ** torch.arange(_TIME_OCTAVES))
        self.register_buffer("state_frequencies", 2.0 ** torch.arange(octaves))
        self.time = nn.Linear(2 * _TIME_OCTAVES, spec.width, bias=False)
        self.gain = nn.Linear(2 * _TIME_OCTAVES, size)
        self.add_label = label_layer(classes, given, spec.width)
        self.first = nn.Linear(size * (1 + 2 * octaves), spec.width)
        self.hidden = nn.ModuleList(nn.Linear(spec.width, spec.width) for _ in range(spec.depth - 1))
        self.last = nn.Linear(spec.width, size)
        for weight in (parameter for parameter in self.hidden.parameters() if parameter.dim() == 2):
            nn.init.kaiming_normal_(weight)  # PyTorch's smaller default learns edges more slowly.
        for parameter in self.gain.parameters():
            nn.init.zeros_(parameter)

    def forward(self, t: Tensor, x: Tensor, label: Tensor | None = None) -> Tensor:
        state = x.flatten(1)
        with full_precision(x.device):
            time = waves(t[:, None], self.time_frequencies)
            h = self.first(self._features(state)) + self.add_label(self.time(time), label)
            linear_part = self.gain(time) * state
        h = silu(h)
        for layer in self.hidden:
            h = silu(layer(h))
        return (linear_part + self.last(h)).reshape(x.shape)

    def _features(self, state: Tensor) -> Tensor:
        if len(self.state_frequencies) == 0:
            return state
        return torch.cat([state, waves(state, self.state_frequencies)], dim=1)
