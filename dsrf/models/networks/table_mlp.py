"""A residual MLP for a table's states: normal coordinates, then one-hot groups."""

import itertools
import math
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from dsrf.models.inputs import Context
from dsrf.models.networks.conditioning import NO_CONTEXT, Inputs, fourier_features, full_precision, input_embedding
from dsrf.models.spaces.table import ONE_HOT
from dsrf.settings import Count, settings, tag

_TIME_OCTAVES = 6
_STATE_OCTAVES = 3
_STATE_FREQUENCIES = 48  # Over all coordinates.
_GAIN_SPEED = 4.0  # Distillation takes the gain at t = 0 from 0 to about 10, and may have few steps for it.
_MIN_NOISE = 0.01  # Keeps the velocity finite at t = 1.


@settings
class TableMlp:
    """A residual MLP that gives logits for a table's categories, and learns them by cross-entropy."""

    width: Count = 128
    """Units in each hidden layer."""
    depth: Count = 4
    """The number of residual blocks."""
    groups: tuple[Count, ...] = ()
    """The sizes of the one-hot groups that end the state. dsrf fills them in from the table."""
    name: Literal["table-mlp"] = tag("table-mlp")

    def build(self, shape: tuple[int, ...], inputs: Inputs = ()) -> nn.Module:
        return TableMlpNetwork(self, math.prod(shape), inputs)


class TableMlpNetwork(nn.Module):
    """Predicts the velocity of the normal coordinates, and the posterior of each group's class.

    With `x = (1 - t) noise + t a onehot`, a class's own coordinate adds `a t x / (1 - t)^2` to its logit, by Bayes'
    rule. The layers need only add what the other columns say. The velocity points at the posterior's mean.
    """

    time_frequencies: Tensor
    state_frequencies: Tensor

    def __init__(self, spec: TableMlp, size: int, inputs: Inputs) -> None:
        super().__init__()
        self._runs = [(len(list(run)), members) for members, run in itertools.groupby(spec.groups)]
        self._one_hots, self._groups = sum(spec.groups), len(spec.groups)
        self._normals = size - self._one_hots
        octaves = min(_STATE_OCTAVES, _STATE_FREQUENCIES // max(1, self._normals)) if self._normals else 0
        self.register_buffer("time_frequencies", 2.0 ** torch.arange(_TIME_OCTAVES))
        self.register_buffer("state_frequencies", 2.0 ** torch.arange(octaves))
        self.time = nn.Linear(2 * _TIME_OCTAVES, spec.width, bias=False)
        self.gain = nn.Linear(2 * _TIME_OCTAVES, size)
        self.prior = nn.Linear(2 * _TIME_OCTAVES, size)
        self.add_label = input_embedding(inputs, spec.width)
        self.first = nn.Linear(size + 2 * octaves * self._normals + self._one_hots, spec.width)
        self.blocks = nn.ModuleList(_Block(spec.width) for _ in range(spec.depth))
        guessing = range(spec.depth - 1 if spec.groups else 0)
        self.guesses = nn.ModuleList(nn.Linear(self._one_hots, spec.width, bias=False) for _ in guessing)
        self.last = nn.Linear(spec.width, size)
        for parameter in (*self.gain.parameters(), *self.prior.parameters(), *self.last.parameters()):
            nn.init.zeros_(parameter)

    def forward(self, t: Tensor, x: Tensor, context: Context = NO_CONTEXT) -> Tensor:
        state = x.flatten(1)
        velocity, logits = self._predict(t, state, context)
        if self._groups:
            mean = ONE_HOT * self._softmax(logits)
            towards = (mean - state[:, self._normals :]) / (1 - t[:, None]).clamp(min=_MIN_NOISE)
            velocity = torch.cat([velocity, towards], dim=1)
        return velocity.reshape(x.shape)

    def row_losses(self, t: Tensor, x_t: Tensor, x1: Tensor, context: Context = NO_CONTEXT) -> Tensor:
        """The mean over a row's variables of the velocity's squared error, or of the class's cross-entropy."""
        x_t, x1 = x_t.flatten(1), x1.flatten(1)
        velocity, logits = self._predict(t, x_t, context)
        wanted = (x1 - x_t)[:, : self._normals] / (1 - t[:, None]).clamp(min=1e-6)
        losses = (velocity - wanted).square().sum(1)
        for part, ends in zip(self._split(logits), self._split(x1[:, self._normals :]), strict=True):
            chosen = ends == ends.amax(1, keepdim=True)  # A solved pair ends near a one-hot state, and not on it.
            losses = losses - (part.log_softmax(1) * chosen).sum((0, 1))
        return losses / (self._normals + self._groups)

    def _predict(self, t: Tensor, x: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        count, t = self._normals, t[:, None]
        with full_precision(x.device):
            time = fourier_features(t, self.time_frequencies)
            variance = t.square() + (1 - t).square()
            # The exact answer for independent columns, and a learned term that lets one step keep its noise.
            linear = _GAIN_SPEED * self.gain(time) * x + self.prior(time)
            drift = linear[:, :count] + (2 * t - 1) / variance * x[:, :count]
            evidence = linear[:, count:] + ONE_HOT * t / (1 - t).clamp(min=_MIN_NOISE).square() * x[:, count:]
            features = [x[:, :count] * variance.rsqrt()]
            if len(self.state_frequencies):
                features.append(fourier_features(features[0], self.state_frequencies))
            if self._groups:  # A softmax hides the noise of the classes that have lost, which the layers would overfit.
                features += [ONE_HOT * self._softmax(logits) for logits in (evidence, x[:, count:])]
            h = self.first(torch.cat(features, dim=1)) + self.add_label(self.time(time), context)
        for block, guess in itertools.zip_longest(self.blocks, self.guesses):
            h = block(h, time)
            if guess is not None:  # Each column's class so far, for the next block to make the others agree with.
                h = h + guess(ONE_HOT * self._softmax(evidence + self.last(h)[:, count:]))
        out = self.last(h).float()
        return drift + out[:, :count], evidence + out[:, count:]

    def _split(self, values: Tensor) -> list[Tensor]:
        """`(groups, members, batch)` for each run of groups of one size. A short last axis would not vectorise."""
        parts = values.T.contiguous().split([count * members for count, members in self._runs]) if self._runs else ()
        return [part.unflatten(0, run) for part, run in zip(parts, self._runs, strict=True)]

    def _softmax(self, logits: Tensor) -> Tensor:
        return torch.cat([part.softmax(1).flatten(0, 1) for part in self._split(logits)]).T


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width, elementwise_affine=False)
        self.time = nn.Linear(2 * _TIME_OCTAVES, width, bias=False)
        self.up = nn.Linear(width, 2 * width)
        self.down = nn.Linear(width, width)

    def forward(self, h: Tensor, time: Tensor) -> Tensor:
        gate, value = self.up(self.norm(h)).chunk(2, dim=1)
        return h + self.down(silu(gate + self.time(time)) * value)
