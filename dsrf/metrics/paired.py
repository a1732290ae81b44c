"""Scores of a sample together with its condition."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from dsrf.data import Dataset
from dsrf.metrics.coordinates import coordinates, some_values
from dsrf.metrics.scores import Score, Scorer
from dsrf.metrics.two_samples import SAMPLES_PER_CONDITION, TwoSampleScorer, first_and_second

_MAX_VALUES = 1024


class PairedScorer(TwoSampleScorer):
    """Takes two samples `x` and `x'` for each row `y` of `reference` in turn, drawn with that row's condition.

    - `energy_score`, the mean of `(|x - y| + |x' - y| - |x - x'|) / 2` in RMS distances. It is lowest for the true
      conditional distribution, so both ignoring the condition and giving only the conditional mean raise it.
    - `condition_use`: how much nearer a sample is to its own real row than to another. It is 0 if that is ignored.
    - `spread_ratio`: the distance between the two samples over that to the real row: 0 for the mean, and 1 at best.

    The scores of `alone` follow, on the first sample of each two. They have no floor: samples that share the
    reference's conditions come nearer to it than other real rows do.
    """

    def __init__(self, reference: Dataset, alone: Scorer, seed: int) -> None:
        super().__init__(seed)
        self._reference, self._alone = reference, alone
        self._coordinates = coordinates(reference)
        self._width = self._vectors(reference[:1]).shape[1]

    def embed(self, rows: np.ndarray) -> np.ndarray:
        features = self._alone.embed(rows)
        return np.concatenate([self._vectors(rows).astype(features.dtype), features], axis=1)

    def score(self, features: Iterable[np.ndarray]) -> list[Score]:
        rows = np.concatenate(list(features))
        alone = self._alone.score([rows[::SAMPLES_PER_CONDITION, self._width :]])
        return super().score([rows]) + [replace(score, floor=None) for score in alone]

    def _distances(self, features: np.ndarray) -> np.ndarray:
        first, second = first_and_second(features[:, : self._width])
        used = self._reference.subset(np.arange(min(len(first), len(self._reference))))
        real = np.concatenate([self._vectors(rows) for rows in used.batches()])
        own, other = (real[(np.arange(len(first)) + shift) % len(real)] for shift in (0, 1))
        to_own, to_other = ((_norms(first - rows) + _norms(second - rows)) / 2 for rows in (own, other))
        return np.stack([to_own, _norms(first - second), to_other], axis=1) / math.sqrt(self._width)

    def _vectors(self, rows: np.ndarray) -> np.ndarray:
        return some_values(self._coordinates(rows), _MAX_VALUES).astype(np.float32)


class MaskedScorer(TwoSampleScorer):
    """The energy score and the spread ratio, over the values that `counted` marks in some rows of `reference`."""

    def __init__(self, reference: Dataset, counted: Callable[[np.ndarray], np.ndarray | bool], seed: int) -> None:
        super().__init__(seed)
        self._reference, self._counted = reference, counted

    def _distances(self, features: np.ndarray) -> np.ndarray:
        first, second = first_and_second(features)
        real = self._reference.take(rows := np.arange(len(first)) % len(self._reference))
        counted, real = (self.embed(part) for part in (np.broadcast_to(self._counted(rows), real.shape), real))

        def distance(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            return _norms(np.where(counted, x - y, 0)) / np.sqrt(counted.sum(axis=1).clip(min=1))

        return np.stack([(distance(first, real) + distance(second, real)) / 2, distance(first, second)], axis=1)


class TeacherScorer(TwoSampleScorer):
    """Sets each sample against its teacher's, which `reference` holds for the same noise and the same condition.

    - `teacher_gap`: the distance to that sample, over the distance between the teacher's two for one condition.
    - `spread_ratio`: the distance between the model's two, over that between the teacher's.

    Padding and observed values are equal on both sides, so they add nothing to either.
    """

    primary = "teacher_gap"

    def __init__(self, reference: Dataset, seed: int) -> None:
        super().__init__(seed)
        self._reference = reference

    def _distances(self, features: np.ndarray) -> np.ndarray:
        theirs = self.embed(self._reference[: len(features)]).astype(np.float32)
        (x, other_x), (y, other_y) = (
            first_and_second(features[: len(theirs)].astype(np.float32)),
            first_and_second(theirs),
        )
        return np.stack([(_norms(x - y) + _norms(other_x - other_y)) / 2, _norms(x - other_x), _norms(y - other_y)], 1)

    def _scores(self, *means: float) -> dict[str, float]:
        gap, ours, theirs = means
        return {self.primary: gap / (theirs or 1), "spread_ratio": ours / theirs if theirs else 1.0}


def _norms(differences: np.ndarray) -> np.ndarray:
    return np.linalg.norm(differences, axis=1).astype(np.float64)
