"""The control experiment for the search: random moves with no selection."""

from typing import Literal

from dsrf import kernels
from dsrf.ode.corrections.base import BaseCorrection, Corrected, DueRows
from dsrf.ode.field import Field
from dsrf.settings import Fraction, NonNegative, settings, tag


@settings
class Jitter(BaseCorrection):
    """Move to a random neighbour without looking at the divergence: what the search does, less the choosing."""

    delta: NonNegative = 0.05
    """The standard deviation of each coordinate's perturbation."""
    t_stop: Fraction = 0.5
    """Steps that start before this time are corrected."""
    name: Literal["jitter"] = tag("jitter")

    def apply(self, field: Field, due: DueRows) -> Corrected:
        x = kernels.candidates(due.seed, due.rows, due.steps, due.x, 1, self.delta)[1]
        return Corrected(x, field(due.t, x, due.index), passes=1)
