"""Controllers accept or reject a proposal, size the next step, and say which rows are due a correction."""

import math
from dataclasses import dataclass
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from dsrf import kernels
from dsrf.ode.active import ActiveRows
from dsrf.ode.field import Field


class Controller(Protocol):
    start_evaluations: ClassVar[int]
    """The number of velocity evaluations in `start`."""

    def start(self, field: Field, batch: ActiveRows) -> bool:
        """Size the first step of new rows. Returns whether they are due a correction before it."""

    def settle(self, batch: ActiveRows, proposal: Tensor, slopes: Tensor) -> None:
        """Move each row on or hold it back, and set its phase."""


@dataclass(frozen=True)
class EqualSteps:
    """Takes every proposal. Step i of N is corrected if i / N < t_stop."""

    steps: int
    t_stop: float
    start_evaluations: ClassVar[int] = 0

    @property
    def corrected(self) -> int:
        # Rounded first, because 0.28 * 25 is a little over 7 in floating point.
        return math.ceil(round(self.t_stop * self.steps, 9))

    def start(self, field: Field, batch: ActiveRows) -> bool:
        batch.h.fill_(1 / self.steps)
        return self.corrected > 0

    def settle(self, batch: ActiveRows, proposal: Tensor, slopes: Tensor) -> None:
        batch.attempts.add_(batch.phase != kernels.Phase.FAILED)
        kernels.tick(batch.x, batch.t, batch.steps, batch.phase, proposal, self.steps, self.corrected)


@dataclass(frozen=True)
class ErrorControl:
    """Holds each row's error estimate, h sum_j error_weights[j] k_j = O(h^order), within atol + rtol |x|.

    It serves a tableau whose last slope is the proposal's. A row is corrected after each accepted step that ends
    before `t_stop`.
    """

    error_weights: tuple[float, ...]
    order: int
    rtol: float
    atol: float
    max_attempts: int
    t_stop: float
    start_evaluations: ClassVar[int] = 2

    def start(self, field: Field, batch: ActiveRows) -> bool:
        batch.slope.copy_(field(batch.t, batch.x, batch.index))
        kernels.trial_step(batch.h, batch.x, batch.slope, self.rtol, self.atol)
        t, x = torch.empty_like(batch.t), torch.empty_like(batch.x)
        kernels.combine(x, t, batch.x, batch.t, batch.h, batch.slope[None], (1.0,), 1.0)
        trial = torch.empty_like(x).copy_(field(t, x, batch.index))
        kernels.first_step(batch.h, batch.x, batch.slope, trial, self.rtol, self.atol, self.order)
        return False

    def settle(self, batch: ActiveRows, proposal: Tensor, slopes: Tensor) -> None:
        state = (batch.x, batch.slope, batch.t, batch.h, batch.steps, batch.attempts, batch.phase)
        rule = (self.error_weights, self.rtol, self.atol, self.order, self.t_stop, self.max_attempts)
        kernels.control(*state, proposal, slopes, *rule)
