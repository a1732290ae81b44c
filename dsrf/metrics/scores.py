"""What every scorer shares: its settings, its results, and the resamples behind its standard errors."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Protocol

import numpy as np
from pydantic import Field

from dsrf.data import Dataset
from dsrf.errors import InputError
from dsrf.settings import Count, Several, added, settings

MIN_ROWS = 4  # Each half of them then has a covariance.

RowCount = Annotated[int, Field(ge=MIN_ROWS)]


class NonFiniteSamplesError(InputError):
    """Samples hold NaN or infinity."""


@settings
class ScoreSettings:
    """How models are scored."""

    nfe: Annotated[Several[Count], Field(min_length=1)] = (1, 5, 20)
    """The Euler step counts at which each model is scored."""
    count: RowCount = 10_000
    """The samples behind each score."""
    reference_count: RowCount = 50_000
    """At most this many rows of the data, picked at random, are the reference. A toy draws `count` fresh ones."""
    features: str = "pixels"
    """What images are compared on: pixels, fid, inception (torchvision's), dinov2 or timm:NAME."""
    weights: str | None = None
    """A local file with the feature network's weights, in place of a download."""
    size: Count | None = None
    """The side that images are resized to for dinov2 or a timm model. A small one suits a CPU."""
    projections: Count = 2000
    """The directions of the sliced Wasserstein distance. In 2D at most 256, evenly spaced, are used."""
    task: str | None = added(None)
    """MODULE:FUNCTION, which takes a function that samples the model and returns your own score. Higher is better."""


@dataclass(frozen=True)
class Score:
    """`error` is the standard error of `value`, and `floor` is what real data would score at the same count."""

    metric: str
    value: float
    error: float | None = None
    floor: float | None = None


class Scorer(Protocol):
    """Compares samples with one reference."""

    primary: str
    """The metric that ranks generators; lower is better."""

    def embed(self, rows: np.ndarray) -> np.ndarray:
        """float32 `(n, F)` features of `rows`, which are in the data's own units."""

    def score(self, features: Iterable[np.ndarray]) -> list[Score]:
        """Every metric of a stream of `embed`'s batches, the primary first."""

    def replicates(self, features: np.ndarray, count: int = 16) -> np.ndarray:
        """float64 `(count,)`: their mean is the primary metric, and their standard deviation its standard error.

        The resamples depend on `len(features)` alone. So for two generators that were fed the same noise, the
        standard deviation of the differences is the standard error of the difference between them.
        """


def half(total: int, *key: int) -> np.ndarray:
    """A random half of `range(total)`. A statistic varies over halves as much as the whole's does over fresh draws."""
    return np.random.default_rng([total, *key]).permutation(total)[: total // 2]


def pick_rows(data: Dataset, max_count: int) -> np.ndarray:
    """At most `max_count` row numbers, ascending: random, as files are often sorted, and the same in every run."""
    return np.sort(np.random.default_rng(0).choice(len(data), min(max_count, len(data)), replace=False))


def check_shape(rows: np.ndarray, shape: tuple[int, ...]) -> None:
    if rows.shape[1:] != tuple(shape):
        raise InputError(
            f"The samples have shape {rows.shape[1:]} and the reference has {tuple(shape)}. "
            "Score them against the data that the model was trained on, at the same size and with the same columns."
        )


def check_finite(features: np.ndarray) -> None:
    if broken := int((~np.isfinite(features).all(axis=1)).sum()):
        raise NonFiniteSamplesError(
            f"{broken} of {len(features)} samples hold NaN or infinity, so they cannot be scored. "
            "If a model made them, it has diverged: train it with a lower learning rate."
        )


def check_count(count: int) -> None:
    if count < MIN_ROWS:
        raise InputError(f"{count} sample(s) are too few to score. Give at least {MIN_ROWS}.")
