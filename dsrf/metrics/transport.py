"""Scores of a flow from data to data: are its results like the data, and did they keep anything of their sources?"""

from collections.abc import Iterable

import numpy as np
import torch

from dsrf.data import Dataset
from dsrf.metrics.coordinates import some_values
from dsrf.metrics.scores import Score, Scorer
from dsrf.models.spec import ModelSpec

_MAX_VALUES = 1024


class TransportScorer:
    """Takes one result for each row of `sources` in turn. After the scores of `alone` come two of its own.

    - `distance_moved`: the RMS distance from a source to its result, over that to another source's result.
    - `nearer_own_source`: how often a result is nearer to its own source than to another.

    Both are measured between states, in which each set has its own units taken out.
    """

    def __init__(self, alone: Scorer, spec: ModelSpec, sources: Dataset) -> None:
        self._alone, self._spec, self._sources = alone, spec, sources
        self.primary, self._width = alone.primary, min(_MAX_VALUES, int(np.prod(spec.space.shape)))

    def embed(self, rows: np.ndarray) -> np.ndarray:
        states = some_values(self._spec.space.encode(torch.from_numpy(rows)).numpy(), _MAX_VALUES)
        return np.concatenate([states, self._alone.embed(rows)], axis=1)

    def score(self, features: Iterable[np.ndarray]) -> list[Score]:
        ends, alone = np.split(np.concatenate(list(features)), [self._width], axis=1)
        starts = self._spec.batch(self._sources.inputs(np.arange(len(ends)) % len(self._sources))).start
        assert starts is not None
        values = some_values(starts.numpy(), _MAX_VALUES)
        own, other = (np.linalg.norm(ends - np.roll(values, shift, axis=0), axis=1) for shift in (0, 1))
        per_row = {"distance_moved": own / (other.mean() or 1), "nearer_own_source": own < other}
        scores = [Score(name, float(one.mean()), float(one.std() / len(one) ** 0.5)) for name, one in per_row.items()]
        return self._alone.score([alone]) + scores

    def replicates(self, features: np.ndarray, count: int = 16) -> np.ndarray:
        return self._alone.replicates(features[:, self._width :], count)
