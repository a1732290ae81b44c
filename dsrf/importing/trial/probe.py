"""The few rows that every trial uses."""

from typing import NamedTuple

import torch
from torch import Tensor

from dsrf.models.inputs import Context
from dsrf.models.model import Model

_TOLERANCE = 1e-3  # Of the largest value. Another batch size or library rounds differently.


class Probe(NamedTuple):
    t: Tensor
    x: Tensor
    context: Context

    def take(self, rows: list[int]) -> "Probe":
        return Probe(self.t[rows], self.x[rows], {key: part[rows] for key, part in self.context.items()})


def probe(model: Model, times: tuple[float, ...] = (0.15, 0.5, 0.85)) -> Probe:
    if model.shape[-1] == len(times):  # Equal sizes would let a misplaced time broadcast unnoticed.
        times = times[::2]
    rows, last_class = range(len(times)), max(0, len(model.spec.classes) - 1)
    context = model.context(range(last_class, last_class + len(rows)))
    return Probe(torch.tensor(times), model.noise(0, rows), context)


def agree(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and bool((first - second).abs().max() <= _TOLERANCE * first.abs().max() + 1e-6)
