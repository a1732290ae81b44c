"""The paper's correction in low dimensions."""

import math
from typing import Literal

from dsrf import kernels
from dsrf.errors import InputError
from dsrf.ode.corrections.base import BaseCorrection, Corrected, DueRows
from dsrf.ode.divergence import trace
from dsrf.ode.field import Field
from dsrf.settings import Fraction, NonNegative, Positive, settings, tag

MAX_SIZE = 64


@settings
class Project(BaseCorrection):
    """Bend the velocity towards lower |div v|, along one random unit direction u.

    With the exact divergences d0 at x and d1 at x + h u, the step follows v - alpha |v| sign(d0) sign(d1 - d0) u.
    """

    alpha: NonNegative = 0.5
    """The length of the bend, as a share of the velocity's."""
    t_stop: Fraction = 0.5
    """Steps that start before this time are corrected."""
    h: Positive = 0.1
    """How far away the second divergence is taken. A ReLU network's is piecewise constant, so too near sees nothing."""
    name: Literal["project"] = tag("project")

    def check(self, shape: tuple[int, ...]) -> None:
        if (size := math.prod(shape)) > MAX_SIZE:
            raise InputError(
                f"The correction 'project' takes exact divergences, which is too slow for rows of {size} values "
                f"(at most {MAX_SIZE}). Use the correction 'search'."
            )

    def apply(self, field: Field, due: DueRows) -> Corrected:
        v, divergence = trace(field, due.t, due.x, due.index)
        u = kernels.normal(due.seed, due.rows, field.size, kernels.Stream.DIRECTION, due.steps).to(due.x.dtype)
        u = u * field.packing.front[due.index] if field.packing else u
        u /= u.norm(dim=1, keepdim=True).clamp(min=1e-30)
        _, nearby = trace(field, due.t, due.x + self.h * u, due.index)
        # A unit vector along which |div v| falls, or zero where none is seen.
        descent = -(divergence.sign() * (nearby - divergence).sign()).nan_to_num()[:, None] * u
        bend = self.alpha * v.norm(dim=1, keepdim=True) * descent
        return Corrected(due.x, v, passes=2 * (1 + field.size), bend=bend)
