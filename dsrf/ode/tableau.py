"""Explicit Runge-Kutta methods, which propose a step."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dsrf import kernels
from dsrf.ode.active import ActiveRows
from dsrf.ode.field import Field


@dataclass(frozen=True)
class Tableau:
    """A Butcher tableau. With k_0 = v(t, x):

        k_i = v(t + nodes[i-1] h, x + h sum_j stages[i-1][j] k_j),    proposal = x + h sum_j weights[j] k_j.

    Without `weights` the last stage's state is the proposal, so its slope opens the next step (first same as last).
    """

    nodes: tuple[float, ...] = ()
    stages: tuple[tuple[float, ...], ...] = ()
    weights: tuple[float, ...] | None = None

    @property
    def fsal(self) -> bool:
        return self.weights is None

    @property
    def evaluations(self) -> int:
        """The number of velocity evaluations in one step."""
        return len(self.stages) + (not self.fsal)

    def propose(self, field: Field, batch: ActiveRows, bend: Tensor | None) -> tuple[Tensor, Tensor]:
        """The state `(n, d)` after a step along v + `bend`, and the slopes k `(stages, n, d)` of v alone."""
        first = int(bend is not None)
        terms = batch.x.new_empty((first + 1 + len(self.stages), *batch.x.shape))
        # Slopes are copied in, since a velocity may return any dtype or layout, or a buffer that it uses again.
        slots = terms.unbind()
        slots[first].copy_(batch.slope)
        if bend is not None:
            slots[0].copy_(bend)

        def advance(weights: tuple[float, ...], node: float) -> tuple[Tensor, Tensor]:
            t, x = torch.empty_like(batch.t), torch.empty_like(batch.x)
            # A stage's weights add up to its node, so that is the weight of a term common to all slopes.
            kernels.combine(x, t, batch.x, batch.t, batch.h, terms, (node,) * first + weights, node)
            return t, x

        for slot, weights, node in zip(slots[first + 1 :], self.stages, self.nodes, strict=True):
            t, x = advance(weights, node)
            slot.copy_(field(t, x, batch.index))
        if self.weights is not None:
            _, x = advance(self.weights, 1.0)
        return x, terms[1:] if first else terms
