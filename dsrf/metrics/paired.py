"""Scores of a sample together with its condition."""

import math
from collections.abc import Iterable

import numpy as np

from dsrf.data import Dataset
from dsrf.metrics.coordinates import coordinates, some_values
from dsrf.metrics.scores import Score, Scorer, check_count, check_finite, half

SAMPLES_PER_CONDITION = 2

_MAX_VALUES = 1024
_DRAWS = 16


class PairedScorer:
    """Takes two samples `x` and `x'` for each row `y` of `reference` in turn, drawn with that row's condition.

    - `energy_score`, the mean of `(|x - y| + |x' - y| - |x - x'|) / 2` in RMS distances. It is lowest for the true
      conditional distribution, so both ignoring the condition and giving only the conditional mean raise it.
    - `condition_use`: how much nearer a sample is to its own real row than to another. It is 0 if that is ignored.
    - `spread_ratio`: the distance between the two samples over that to the real row: 0 for the mean, and 1 at best.

    The scores of `alone` follow, on the first sample of each two.
    """

    primary = "energy_score"

    def __init__(self, reference: Dataset, alone: Scorer, seed: int) -> None:
        self._reference, self._alone, self._seed = reference, alone, seed
        self._coordinates = coordinates(reference)
        self._width = self._vectors(reference[:1]).shape[1]

    def embed(self, rows: np.ndarray) -> np.ndarray:
        features = self._alone.embed(rows)
        return np.concatenate([self._vectors(rows).astype(features.dtype), features], axis=1)

    def score(self, features: Iterable[np.ndarray]) -> list[Score]:
        rows = np.concatenate(list(features))
        distances = self._distances(rows)
        halves = [_scores(distances[half(len(distances), self._seed, draw)]) for draw in range(_DRAWS)]
        found = zip(_scores(distances), np.std(halves, axis=0, ddof=1), (None, None, 1.0), strict=True)
        names = (self.primary, "condition_use", "spread_ratio")
        scores = [
            Score(name, value, float(error), best) for name, (value, error, best) in zip(names, found, strict=True)
        ]
        return scores + self._alone.score([rows[::SAMPLES_PER_CONDITION, self._width :]])

    def replicates(self, features: np.ndarray, count: int = 16) -> np.ndarray:
        distances = self._distances(features)
        values = np.array([_scores(distances[half(len(distances), self._seed, draw)])[0] for draw in range(count)])
        return values - values.mean() + _scores(distances)[0]

    def _distances(self, features: np.ndarray) -> np.ndarray:
        """Three distances for each condition: to its real row, between its two samples, and to another's real row."""
        check_count(len(features))
        count, vectors = len(features) // SAMPLES_PER_CONDITION, features[:, : self._width]
        check_finite(vectors)
        used = self._reference.subset(np.arange(min(count, len(self._reference))))
        real = np.concatenate([self._vectors(rows) for rows in used.batches()])
        own, other = (real[(np.arange(count) + shift) % len(real)] for shift in (0, 1))
        first, second = vectors[: 2 * count : 2], vectors[1 : 2 * count : 2]

        def distance(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            return np.linalg.norm(x - y, axis=1).astype(np.float64) / math.sqrt(self._width)

        to_own, to_other = ((distance(first, rows) + distance(second, rows)) / 2 for rows in (own, other))
        return np.stack([to_own, distance(first, second), to_other], axis=1)

    def _vectors(self, rows: np.ndarray) -> np.ndarray:
        return some_values(self._coordinates(rows), _MAX_VALUES).astype(np.float32)


def _scores(distances: np.ndarray) -> tuple[float, float, float]:
    own, between, other = distances.mean(axis=0).tolist()
    return own - between / 2, 1 - own / other if other else 0.0, between / own if own else 1.0
