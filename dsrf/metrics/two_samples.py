"""What the scorers share that take two samples for each condition."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from dsrf.metrics.scores import Score, check_count, check_finite, half

SAMPLES_PER_CONDITION = 2

_DRAWS = 16
_BEST = {"spread_ratio": 1.0}


class TwoSampleScorer(ABC):
    """Scores follow from the means of some distances, and their standard errors from halves of the conditions."""

    primary = "energy_score"

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def embed(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(len(rows), -1)

    def score(self, features: Iterable[np.ndarray]) -> list[Score]:
        distances = self._distances(np.concatenate(list(features)))
        halves = [self._scores(*distances[rows].mean(axis=0)) for rows in self._halves(len(distances), _DRAWS)]
        return [
            Score(name, float(value), float(np.std([one[name] for one in halves], ddof=1)), _BEST.get(name))
            for name, value in self._scores(*distances.mean(axis=0)).items()
        ]

    def replicates(self, features: np.ndarray, count: int = 16) -> np.ndarray:
        distances = self._distances(features)
        parts = [distances, *(distances[rows] for rows in self._halves(len(distances), count))]
        whole, *halves = (self._scores(*part.mean(axis=0))[self.primary] for part in parts)
        return np.array(halves) - np.mean(halves) + whole

    @abstractmethod
    def _distances(self, features: np.ndarray) -> np.ndarray:
        """`(conditions, k)`."""

    def _scores(self, *means: float) -> dict[str, float]:
        """From the mean distances to the real row, between the two samples, and perhaps to another real row."""
        own, between, *others = means
        use = {"condition_use": 1 - own / others[0] if others[0] else 0.0} if others else {}
        return {self.primary: own - between / 2, **use, "spread_ratio": between / own if own else 1.0}

    def _halves(self, count: int, draws: int) -> list[np.ndarray]:
        return [half(count, self._seed, draw) for draw in range(draws)]


def first_and_second(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each condition's two samples. A last one that has no partner is left out."""
    check_count(len(rows))
    check_finite(rows)
    end = len(rows) - len(rows) % SAMPLES_PER_CONDITION
    return rows[:end:2], rows[1:end:2]
