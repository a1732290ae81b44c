"""The settings of pair generation."""

import dataclasses
from typing import Annotated

from dsrf.ode import Correction, Euler, Solver
from dsrf.settings import Count, Fraction, NonNegative, Positive, added, per_input, settings


@settings
class PairSettings:
    solver: Solver = dataclasses.field(default_factory=Euler)
    """How the flow is integrated."""
    correction: Correction | None = None
    """How paths steer around divergence. "auto" is the paper's: project on 2D points, search on the rest."""
    count: Count = 50_000
    """Pairs for each round of reflow."""
    batch_size: Count = 128
    """Rows that one worker integrates at once. It changes rounding, and so now and then a correction's choice."""
    real: Fraction = 0.0
    """The share of pairs made by running real data backwards to noise."""
    guidance: Annotated[float | dict[str, float], per_input(NonNegative)] = 1.0
    """Classifier-free guidance, baked into a base model's pairs; 1 is none. `guidance.NAME` guides one input alone.

    For an imported model it is by default that of the import.
    """
    any_class: Fraction = added(0.0, 0.2)
    """The share of a conditional model's pairs that have the label "any class". With 0, retraining loses that label."""
    tolerance: Positive | None = added(None)
    """The solver's largest error, in stds of the samples for one condition. It is measured against a tight RK45.

    The cheapest solver that keeps to it is taken. One that you name is kept, with a warning if it does not.
    """
    segments: Count = added(1)
    """Each path is solved in this many equal parts of time, and their ends are stored for `distill.steps` to follow."""
