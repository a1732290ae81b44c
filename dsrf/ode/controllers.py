"""Controllers accept or reject a proposal, size the next step, and say which rows are due a correction."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from dsrf import kernels
from dsrf.ode.active import ActiveRows
from dsrf.ode.field import Field
from dsrf.ode.tableau import Tableau


class BaseSolver(ABC):
    """What the loop asks of a solver. A controller gives all but the tableau."""

    tableau: ClassVar[Tableau]
    adaptive: ClassVar[bool]
    start_evaluations: ClassVar[int]
    """The number of velocity evaluations in `start`."""

    @abstractmethod
    def start(self, field: Field, batch: ActiveRows) -> None:
        """Size the first step of new rows."""

    @abstractmethod
    def settle(self, field: Field, batch: ActiveRows, proposal: Tensor, slopes: Tensor, t_stop: float) -> None:
        """Move each row on or hold it back, and set its phase, in a solve that is corrected until `t_stop`."""


class EqualSteps(BaseSolver):
    """Takes every proposal. Step i of N is corrected if i / N < t_stop."""

    adaptive = False
    start_evaluations = 0
    steps: int

    def corrected(self, t_stop: float) -> int:
        # Rounded first, because 0.28 * 25 is a little over 7 in floating point.
        return math.ceil(round(t_stop * self.steps, 9))

    def start(self, field: Field, batch: ActiveRows) -> None:
        batch.h.fill_(1 / self.steps)

    def settle(self, field: Field, batch: ActiveRows, proposal: Tensor, slopes: Tensor, t_stop: float) -> None:
        batch.attempts.add_(batch.phase != kernels.Phase.FAILED)
        kernels.tick(batch.x, batch.t, batch.steps, batch.phase, proposal, self.steps, self.corrected(t_stop))


class ErrorControl(BaseSolver):
    """Holds each row's error estimate, h sum_j error_weights[j] k_j = O(h^order), within atol + rtol |x|.

    It serves a tableau whose last slope is the proposal's. A row is corrected after each accepted step that ends
    before `t_stop`.
    """

    adaptive = True
    start_evaluations = 2
    error_weights: ClassVar[tuple[float, ...]]
    order: ClassVar[int]
    rtol: float
    atol: float
    max_steps: int

    def start(self, field: Field, batch: ActiveRows) -> None:
        batch.slope.copy_(field(batch.t, batch.x, batch.index))
        kernels.trial_step(batch.h, batch.x, batch.slope, self.rtol, self.atol)
        t, x = torch.empty_like(batch.t), torch.empty_like(batch.x)
        kernels.combine(x, t, batch.x, batch.t, batch.h, batch.slope[None], (1.0,), 1.0)
        trial = torch.empty_like(x).copy_(field(t, x, batch.index))
        slope, trial = (_unpadded(field, batch, part) for part in (batch.slope, trial))
        kernels.first_step(batch.h, batch.x, slope, trial, self.rtol, self.atol, self.order)

    def settle(self, field: Field, batch: ActiveRows, proposal: Tensor, slopes: Tensor, t_stop: float) -> None:
        state = (batch.x, batch.slope, batch.t, batch.h, batch.steps, batch.attempts, batch.phase)
        weights = self.error_weights
        if field.packing:  # The kernel's norm is over all values, so it gets the error ready made.
            error = (slopes.new_tensor(weights)[:, None, None] * slopes).sum(dim=0)
            slopes, weights = torch.stack([_unpadded(field, batch, error), slopes[-1]]), (1.0, 0.0)
        kernels.control(*state, proposal, slopes, weights, self.rtol, self.atol, self.order, t_stop, self.max_steps)


def _unpadded(field: Field, batch: ActiveRows, values: Tensor) -> Tensor:
    """`values`, scaled so that their RMS is that of the values that count."""
    return values * field.packing.gain[batch.index, None].sqrt() if field.packing else values
