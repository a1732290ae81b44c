"""Solvers that take equal steps."""

from typing import Literal

from dsrf.ode.controllers import EqualSteps
from dsrf.ode.solvers.base import BaseSolver
from dsrf.ode.tableau import Tableau
from dsrf.settings import Count, settings, tag


class FixedSolver(BaseSolver):
    adaptive = False
    steps: int

    def controller(self, t_stop: float) -> EqualSteps:
        return EqualSteps(self.steps, t_stop)


@settings
class Euler(FixedSolver):
    """Euler's method: first order, one evaluation a step."""

    steps: Count = 20
    """The number of equal steps."""
    name: Literal["euler"] = tag("euler")

    tableau = Tableau(weights=(1.0,))


@settings
class Midpoint(FixedSolver):
    """The explicit midpoint rule: second order, two evaluations a step."""

    steps: Count = 10
    """The number of equal steps."""
    name: Literal["midpoint"] = tag("midpoint")

    tableau = Tableau(nodes=(0.5,), stages=((0.5,),), weights=(0.0, 1.0))


@settings
class Heun(FixedSolver):
    """Heun's method: second order, two evaluations a step, the last of them at t = 1."""

    steps: Count = 10
    """The number of equal steps."""
    name: Literal["heun"] = tag("heun")

    tableau = Tableau(nodes=(1.0,), stages=((1.0,),), weights=(0.5, 0.5))
