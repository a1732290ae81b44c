"""The settings of tuning."""

from typing import Annotated, Literal

from pydantic import Field

from dsrf.settings import Fraction, Positive, Several, settings

CorrectionKind = Literal["jitter", "project", "search", "shared-search", "gradient-search"]


@settings
class TuneSettings:
    enabled: bool = False
    """Whether `dsrf run` tunes, and makes its pairs with the choice."""
    share: Annotated[float, Field(gt=0, le=1)] = 0.12
    """The budget, as a share of the network passes that the run spends on training and plain pairs."""
    seconds: Positive | None = None
    """A time budget, in place of `share`. The choice then depends on the machine's speed."""
    solvers: Annotated[Several[str], Field(min_length=1)] = ("euler", "midpoint", "heun", "rk45")
    """The solvers to try. Corrections are tried on the first of them, and on the best."""
    corrections: Several[CorrectionKind] = ("jitter", "project", "gradient-search", "shared-search", "search")
    """The corrections to try, beside none. The projection needs 2D points, and gradient-search no ReLU."""
    deltas: Several[Positive] = (0.05, 0.02)
    """Values of `delta` for the search and for jitter, likeliest first."""
    alphas: Several[Fraction] = (0.5, 0.2)
    """Values of `alpha` for the projection, likeliest first."""
    t_stops: Several[Fraction] = (0.5, 0.25)
    """Values of `t_stop`, likeliest first."""
