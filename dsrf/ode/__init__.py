"""Solving dx/dt = v(t, x) from t = 0 to 1, row by row, with a correction on the way if one is wanted.

A tableau proposes a step, a controller accepts it and sizes the next, a correction moves the state or bends the
velocity, and the loop in `loop.py` owns them.
"""

from dsrf.ode.corrections import Correction, Jitter, Project, Scale, Search
from dsrf.ode.field import Velocity
from dsrf.ode.loop import Solution, check_pairing, integrate, resolve_correction
from dsrf.ode.solvers import RK45, Euler, Heun, Midpoint, Solver
