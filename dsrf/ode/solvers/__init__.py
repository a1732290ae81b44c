"""A solver is a settings class with a tableau and a controller. To add one, write it and name it in `Solver`."""

from typing import Annotated

import pydantic

from dsrf.ode.solvers.fixed import Euler, Heun, Midpoint
from dsrf.ode.solvers.rk45 import RK45

Solver = Annotated[Euler | Midpoint | Heun | RK45, pydantic.Field(discriminator="name")]

__all__ = ["RK45", "Euler", "Heun", "Midpoint", "Solver"]
