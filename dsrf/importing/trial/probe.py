"""The few rows that every trial uses."""

from typing import NamedTuple

import torch
from torch import Tensor

from dsrf.models.model import Model

_TOLERANCE = 1e-3  # Of the largest value. Another batch size or library rounds differently.


class Probe(NamedTuple):
    t: Tensor
    x: Tensor
    label: Tensor | None

    def take(self, rows: list[int]) -> "Probe":
        return Probe(self.t[rows], self.x[rows], None if self.label is None else self.label[rows])


def probe(model: Model, times: tuple[float, ...] = (0.15, 0.5, 0.85)) -> Probe:
    if model.shape[-1] == len(times):  # Equal sizes would let a misplaced time broadcast unnoticed.
        times = times[::2]
    rows = range(len(times))
    last_and_first = (len(model.spec.classes) - 1, 0)
    return Probe(torch.tensor(times), model.noise(0, rows), model.labels(rows, last_and_first))


def agree(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and bool((first - second).abs().max() <= _TOLERANCE * first.abs().max() + 1e-6)
