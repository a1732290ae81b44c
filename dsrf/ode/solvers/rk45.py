"""The Dormand-Prince 5(4) pair (Dormand and Prince, 1980)."""

from typing import Literal

from dsrf.ode.controllers import ErrorControl
from dsrf.ode.solvers.base import BaseSolver
from dsrf.ode.tableau import Tableau
from dsrf.settings import Count, NonNegative, Positive, settings, tag

_FIFTH_ORDER = (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)
_FOURTH_MINUS_FIFTH = (-71 / 57600, 0.0, 71 / 16695, -71 / 1920, 17253 / 339200, -22 / 525, 1 / 40)


@settings
class RK45(BaseSolver):
    """Dormand-Prince 5(4) with SciPy's step control, but with one step size for each row."""

    rtol: NonNegative = 1e-3
    """The error allowed in a step, relative to the state."""
    atol: Positive = 1e-3
    """The absolute error allowed in a step."""
    max_steps: Count = 1000
    """A row that has not arrived after this many steps, rejected ones included, is given up."""
    name: Literal["rk45"] = tag("rk45")

    adaptive = True
    tableau = Tableau(
        nodes=(1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0),
        stages=(
            (1 / 5,),
            (3 / 40, 9 / 40),
            (44 / 45, -56 / 15, 32 / 9),
            (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
            (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
            _FIFTH_ORDER,
        ),
    )

    def controller(self, t_stop: float) -> ErrorControl:
        return ErrorControl(_FOURTH_MINUS_FIFTH, 5, self.rtol, self.atol, self.max_steps, t_stop)
