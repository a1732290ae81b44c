"""The settings of a study."""

from typing import Annotated, Literal

from pydantic import Field

from dsrf.settings import NonNegative, Positive, Several, settings

StudiedCorrection = Literal["project", "search", "shared-search", "gradient-search"]


@settings
class StudySettings:
    minutes: Positive | None = None
    """Sizes the pairs and the retraining so that the study takes this long. By default they are the run's own."""
    seeds: Annotated[int, Field(ge=2)] = 3
    """How often each arm is retrained and scored, once a pilot seed has chosen its strength."""
    corrections: Annotated[Several[StudiedCorrection], Field(min_length=1)] | None = None
    """By default the projection on 2D points, and otherwise Algorithm 1 and gradient ranking."""
    solvers: Annotated[Several[Literal["euler", "rk45"]], Field(min_length=1)] = ("euler",)
    """The solvers whose pairs are corrected. The verdict is about the first."""
    deltas: Annotated[Several[NonNegative], Field(min_length=1)] = (0.015, 0.03, 0.06)
    """The strengths of the search, of jitter and of noise scaling."""
    alphas: Annotated[Several[NonNegative], Field(min_length=1)] = (0.1, 0.25, 0.5)
    """The strengths of the projection."""
    features: Several[str] = ()
    """The networks that pictures are scored on, of which the first decides. By default the run's own."""
