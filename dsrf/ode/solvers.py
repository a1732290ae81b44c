"""A solver is a settings class that inherits a controller and has a tableau. To add one, name it in `Solver`."""

from typing import Annotated, Literal

import pydantic

from dsrf.ode.controllers import EqualSteps, ErrorControl
from dsrf.ode.tableau import Tableau
from dsrf.settings import Count, NonNegative, Positive, settings, tag


@settings
class Euler(EqualSteps):
    """Euler's method: first order, one evaluation a step."""

    steps: Count = 20
    """The number of equal steps."""
    name: Literal["euler"] = tag("euler")

    tableau = Tableau(weights=(1.0,))


@settings
class Midpoint(EqualSteps):
    """The explicit midpoint rule: second order, two evaluations a step."""

    steps: Count = 10
    """The number of equal steps."""
    name: Literal["midpoint"] = tag("midpoint")

    tableau = Tableau(nodes=(0.5,), stages=((0.5,),), weights=(0.0, 1.0))


@settings
class Heun(EqualSteps):
    """Heun's method: second order, two evaluations a step, the last of them at t = 1."""

    steps: Count = 10
    """The number of equal steps."""
    name: Literal["heun"] = tag("heun")

    tableau = Tableau(nodes=(1.0,), stages=((1.0,),), weights=(0.5, 0.5))


@settings
class RK45(ErrorControl):
    """Dormand-Prince 5(4) with SciPy's step control, but with one step size for each row."""

    rtol: NonNegative = 1e-3
    """The error allowed in a step, relative to the state."""
    atol: Positive = 1e-3
    """The absolute error allowed in a step."""
    max_steps: Count = 1000
    """A row that has not arrived after this many steps, rejected ones included, is given up."""
    name: Literal["rk45"] = tag("rk45")

    # The Dormand-Prince 5(4) pair (Dormand and Prince, 1980). The error is the fourth order less the fifth.
    tableau = Tableau(
        nodes=(1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0),
        stages=(
            (1 / 5,),
            (3 / 40, 9 / 40),
            (44 / 45, -56 / 15, 32 / 9),
            (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
            (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
            (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
        ),
    )
    error_weights = (-71 / 57600, 0.0, 71 / 16695, -71 / 1920, 17253 / 339200, -22 / 525, 1 / 40)
    order = 5


Solver = Annotated[Euler | Midpoint | Heun | RK45, pydantic.Field(discriminator="name")]
