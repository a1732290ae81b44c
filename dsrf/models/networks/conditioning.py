"""How time and conditions enter a network.

A network's `label` is a class's number, int64 `(batch,)`, or a given condition, float32 `(batch, size + 1)`: its state,
flattened, and then a 1. A condition that is hidden, as guidance needs, is all zeros.
"""

import math
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

Shape = tuple[int, ...]

CONVOLUTIONS = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}
"""By the number of sides."""

_INTERPOLATIONS = {1: "linear", 2: "bilinear", 3: "trilinear"}
_MOST_DENSE_VALUES = 256
_COARSEST_SIDE = 4


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Suspend autocast. bfloat16 has 8 bits of precision, too few to tell nearby times apart."""
    return torch.autocast(device.type, enabled=False) if torch.is_autocast_enabled(device.type) else nullcontext()


def waves(values: Tensor, frequencies: Tensor) -> Tensor:
    """The sines, then the cosines, of each value times each frequency: `(n, d)` and `(k,)` give `(n, 2 d k)`."""
    phases = (values[:, :, None] * frequencies).flatten(1)
    return torch.cat([phases.sin(), phases.cos()], dim=1)


class AddLabel(nn.Module):
    """Adds a learned vector for each class, and one more for "any class". With no classes it adds nothing."""

    def __init__(self, classes: int, width: int) -> None:
        super().__init__()
        self.vectors = nn.Parameter(0.2 * torch.randn(classes + 1, width)) if classes else None

    def forward(self, features: Tensor, label: Tensor | None) -> Tensor:
        if self.vectors is None:
            return features
        return features + (self.vectors[-1] if label is None else nn.functional.embedding(label, self.vectors))


class AddCondition(nn.Module):
    """Adds an embedding of a condition with states of shape `given`. Convolutions first shrink a large one."""

    def __init__(self, given: Shape, width: int) -> None:
        super().__init__()
        self.given, self.shrink, (channels, *sides) = given, nn.Sequential(), given
        while len(sides) in CONVOLUTIONS and math.prod(given) > _MOST_DENSE_VALUES and max(sides) > _COARSEST_SIDE:
            wider = min(64, max(16, 2 * channels))
            self.shrink.extend([CONVOLUTIONS[len(sides)](channels, wider, 3, stride=2, padding=1), nn.SiLU()])
            channels, sides = wider, [-(side // -2) for side in sides]
        size = channels * math.prod(sides) + 1
        self.linear = nn.Linear(size, width, bias=False)
        self.hidden = nn.Sequential(nn.Linear(size, width), nn.SiLU(), nn.Linear(width, width))

    def forward(self, features: Tensor, label: Tensor | None) -> Tensor:
        if label is None:
            label = features.new_zeros(1, math.prod(self.given) + 1)
        if self.shrink:
            label = torch.cat([self.shrink(states_in(label, self.given)).flatten(1), label[:, -1:]], dim=1)
        return features + self.linear(label) + self.hidden(label)


def label_layer(classes: int, given: Shape, width: int) -> nn.Module:
    return AddCondition(given, width) if given else AddLabel(classes, width)


def states_in(label: Tensor, given: Shape) -> Tensor:
    return label[:, :-1].unflatten(1, given)


class Beside(nn.Module):
    """Lays a condition that has as many sides as the state beside it, as further channels of the same size."""

    def __init__(self, shape: Shape, given: Shape) -> None:
        super().__init__()
        self.given, self.sides = given if len(given) == len(shape) else (), shape[1:]
        self.channels = shape[0] + sum(self.given[:1])

    def forward(self, x: Tensor, label: Tensor | None) -> Tensor:
        if not self.given:
            return x
        if label is None:
            return torch.cat([x, x.new_zeros(x.shape[0], self.given[0], *self.sides)], dim=1)
        condition = states_in(label, self.given)
        if self.given[1:] != self.sides:
            condition = interpolate(condition, self.sides, mode=_INTERPOLATIONS[len(self.sides)])
        return torch.cat([x, condition], dim=1)
