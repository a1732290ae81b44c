"""Scores for points: sliced Wasserstein distance, and the checkerboard's forbidden share."""

import math
from collections.abc import Iterable

import numpy as np

from dsrf.data import Checkerboard, Dataset
from dsrf.metrics.scores import Score, ScoreSettings, check_count, check_finite, check_shape, half, pick_rows
from dsrf.metrics.sliced import SlicedWasserstein, directions
from dsrf.seeds import derive_seed

_FLOOR_DRAWS = 32  # One draw on the GMM varies by a third of its value.


class PointScorer:
    """A toy is scored in its own units against fresh draws; a table in units of its columns' standard deviations."""

    primary = "swd"

    def __init__(self, reference: Dataset, settings: ScoreSettings, seed: int, standardise: bool = True) -> None:
        self._toy, self._shape, self._seed = reference.toy, reference.row_shape, seed
        if self._toy:
            rows = self._fresh(settings.count, 0)
            self._mean, self._scale = np.zeros(self._shape), np.ones(self._shape)
        else:
            rows = reference.take(pick_rows(reference, settings.reference_count))
            self._mean, self._scale = column_units(rows) if standardise else (np.zeros(1), np.ones(1))
        self._reference = self.embed(rows)
        dimension = self._shape[0]
        self._distance = SlicedWasserstein(self._reference, directions(dimension, settings.projections, seed))
        # Errors and floors repeat the distance many times and need less precision.
        self._few = directions(dimension, min(settings.projections, 32 if dimension == 2 else 128), seed)
        self._floors: dict[int, float] = {}

    def embed(self, rows: np.ndarray) -> np.ndarray:
        check_shape(rows, self._shape)
        return ((rows - self._mean) / self._scale).astype(np.float32)

    def score(self, features: Iterable[np.ndarray]) -> list[Score]:
        points = np.concatenate([self._reference[:0], *features])
        values = self.replicates(points)
        scores = [Score(self.primary, float(values.mean()), float(values.std(ddof=1)), self._floor(len(points)))]
        if isinstance(self._toy, Checkerboard):
            share = self._toy.forbidden_share(points)
            scores.append(Score("forbidden_share", share, math.sqrt(share * (1 - share) / len(points)), 0.0))
        return scores

    def replicates(self, features: np.ndarray, count: int = 16) -> np.ndarray:
        check_count(len(features))
        check_finite(features)
        values = np.empty(count)
        for draw in range(count):  # The reference is a random draw too, so it is halved as well.
            reference = self._reference[half(len(self._reference), self._seed, draw, 0)]
            values[draw] = SlicedWasserstein(reference, self._few)(features[half(len(features), self._seed, draw, 1)])
        return values - values.mean() + self._distance(features)

    def _floor(self, count: int) -> float:
        if count not in self._floors:
            rng, rows = np.random.default_rng(self._seed), self._reference
            if self._toy:
                distance = SlicedWasserstein(rows, self._few)
                floors = [distance(self._fresh(count, 1 + draw)) for draw in range(_FLOOR_DRAWS)]
            else:  # A table has no fresh rows, so both sides are drawn from it with replacement.
                draws = ((rng.choice(rows, len(rows)), rng.choice(rows, count)) for _ in range(_FLOOR_DRAWS))
                floors = [SlicedWasserstein(real, self._few)(ours) for real, ours in draws]
            self._floors[count] = float(np.mean(floors))
        return self._floors[count]

    def _fresh(self, count: int, draw: int) -> np.ndarray:
        assert self._toy
        return self._toy.draw(count, derive_seed(self._seed, "reference", draw))


def column_units(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's float64 mean and standard deviation. A constant column keeps its own units."""
    constant = (rows == rows[0]).all(axis=0)
    return rows.mean(axis=0, dtype=np.float64), np.where(constant, 1, rows.std(axis=0, dtype=np.float64))
