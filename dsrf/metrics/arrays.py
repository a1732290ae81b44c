"""Scores for arrays: the sliced Wasserstein distance, and the errors of each channel's std and smoothness."""

from collections.abc import Iterable

import numpy as np

from dsrf.data import Dataset
from dsrf.metrics.coordinates import channel_units, some_values
from dsrf.metrics.points import PointScorer
from dsrf.metrics.scores import Score, ScoreSettings, check_shape, half, pick_rows

_SLICED_VALUES = 256
_DRAWS = 16


class ArrayScorer:
    """A row's features are some of its values, and then the moments of each channel that the errors need.

    - `spread_error`: the largest relative error of a channel's standard deviation.
    - `correlation_error`: the largest error of the correlation of neighbours, in any channel and along any side.
    """

    primary = "swd"

    def __init__(self, reference: Dataset, settings: ScoreSettings, seed: int) -> None:
        self._shape, self._seed, self._standardised = reference.row_shape, seed, channel_units(reference)
        first = self._standardised(reference[:1])
        self._values, self._channels = min(first.size, _SLICED_VALUES), first.shape[1]
        chosen = reference.subset(pick_rows(reference, settings.reference_count))
        features = np.concatenate([self.embed(rows) for rows in chosen.batches()])
        self._moments = features[:, self._values :]
        values = Dataset.from_array(features[:, : self._values])
        self._points = PointScorer(values, settings, seed, standardise=False)

    def embed(self, rows: np.ndarray) -> np.ndarray:
        check_shape(rows, self._shape)
        states = self._standardised(rows)
        steps = (np.diff(states, axis=axis) for axis in range(2, states.ndim) if states.shape[axis] > 1)
        terms = [states, np.square(states), *map(np.square, steps)]
        moments = [term.reshape(len(rows), self._channels, -1).mean(axis=2) for term in terms]
        return np.concatenate([some_values(states, _SLICED_VALUES), *moments], axis=1)

    def score(self, features: Iterable[np.ndarray]) -> list[Score]:
        rows = np.concatenate([np.empty((0, self._values + self._moments.shape[1]), np.float32), *features])
        scores = self._points.score([rows[:, : self._values]])
        ours, real, random = rows[:, self._values :], self._moments, np.random.default_rng(self._seed)
        halves = [self._errors(ours[half(len(ours), self._seed, draw)], real) for draw in range(_DRAWS)]
        floors = [self._errors(random.choice(real, len(ours)), random.choice(real, len(real))) for _ in range(_DRAWS)]
        found = zip(self._errors(ours, real), np.std(halves, axis=0, ddof=1), np.mean(floors, axis=0), strict=True)
        names = ("spread_error", "correlation_error")
        return scores + [Score(name, *map(float, values)) for name, values in zip(names, found, strict=False)]

    def replicates(self, features: np.ndarray, count: int = 16) -> np.ndarray:
        return self._points.replicates(features[:, : self._values], count)

    def _errors(self, ours: np.ndarray, real: np.ndarray) -> list[float]:
        (our_variance, our_steps), (variance, steps) = map(self._variances, (ours, real))
        varies = variance > 1e-8
        variance, our_variance = variance[varies], our_variance[varies].clip(min=1e-12)
        std_mismatch = np.abs(np.sqrt(our_variance / variance) - 1).max(initial=0)
        # The mean squared step between neighbours is twice the variance, times one less their correlation.
        correlation = np.abs(our_steps[:, varies] / our_variance - steps[:, varies] / variance).max(initial=0) / 2
        return [std_mismatch, correlation][: 1 + bool(len(steps))]

    def _variances(self, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means = moments.mean(axis=0, dtype=np.float64).reshape(-1, self._channels)
        return means[1] - means[0] ** 2, means[2:]
