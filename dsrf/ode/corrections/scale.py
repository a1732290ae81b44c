"""A control experiment that ignores the divergence, after epsilon scaling (Ning and others, 2024)."""

from typing import Literal

from dsrf.ode.corrections.base import BaseCorrection, Corrected, DueRows
from dsrf.ode.field import Field
from dsrf.settings import Fraction, NonNegative, settings, tag


@settings
class Scale(BaseCorrection):
    """Remove a little less noise than the network predicts, which gives back the variance that Euler's steps lose.

    The velocity is the predicted data less the predicted noise `x - t v`, and that noise is scaled by `1 - delta`.
    """

    delta: NonNegative = 0.05
    """The share of the predicted noise that is kept."""
    t_stop: Fraction = 0.5
    """Steps that start before this time are corrected."""
    name: Literal["scale"] = tag("scale")

    def apply(self, field: Field, due: DueRows) -> Corrected:
        v = field(due.t, due.x, due.index)
        return Corrected(due.x, v, passes=1, bend=self.delta * (due.x - due.t[:, None] * v))
