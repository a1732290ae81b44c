"""Scores for typed tables: a detector's AUC, and the errors of single columns and of pairs."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.stats import rankdata

from dsrf.data import Dataset
from dsrf.metrics.points import PointScorer
from dsrf.metrics.scores import Score, ScoreSettings, check_count, check_shape, half, pick_rows
from dsrf.schema.columns import Column, as_numbers

_FOLDS = 3
_MAX_TREE_LEVELS = 254  # scikit-learn's limit, less one for missing values. More are split by their codes.
_PAIR_BINS = 10
_MAX_PAIRS = 500
_FLOOR_DRAWS = 4


class TableScorer:
    """Takes whole rows, as float64 cells. Given the float32 numeric columns alone, it scores those as points."""

    primary = "detector_auc"

    def __init__(self, reference: Dataset, settings: ScoreSettings, seed: int) -> None:
        self._schema, self._seed = reference.schema, seed
        self._scored = [at for at, column in enumerate(self._schema) if column.type != "id"]
        self._reference = reference.take(pick_rows(reference, settings.reference_count))
        numbers = as_numbers(self._reference, self._schema)
        self._measured = [column.type != "id" for column in self._schema if column.numeric]
        self._column_means = np.nansum(numbers, axis=0, dtype=np.float64) / np.isfinite(numbers).sum(axis=0).clip(1)
        self._points = None
        if any(self._measured):
            self._points = PointScorer(Dataset.from_array(self._imputed(numbers)), settings, seed)

    def embed(self, rows: np.ndarray) -> np.ndarray:
        check_shape(rows, (len(self._schema),) if rows.dtype == np.float64 else (len(self._measured),))
        return rows

    def score(self, features: Iterable[np.ndarray]) -> list[Score]:
        rows = np.concatenate(list(features) or [self._reference[:0]])
        check_count(len(rows))
        if rows.dtype != np.float64:
            return self._point_scores(rows)
        aucs, random = self.replicates(rows), np.random.default_rng(self._seed)
        scores = [Score(self.primary, float(aucs.mean()), float(aucs.std(ddof=1)), 0.5)]
        ours, real = rows[:, self._scored], self._reference[:, self._scored]
        schema = [self._schema[at] for at in self._scored]
        # A table has no fresh rows, so for a floor both sides are drawn from it with replacement.
        draws = [(random.choice(real, len(ours)), random.choice(real, len(real))) for _ in range(_FLOOR_DRAWS)]
        for name, error in (("marginal_error", marginal_error), ("pair_error", pair_error))[: len(schema)]:
            floors = [error(*draw, schema) for draw in draws]
            scores.append(Score(name, error(ours, real, schema), None, float(np.mean(floors))))
        return scores + self._point_scores(as_numbers(rows, self._schema))

    def replicates(self, features: np.ndarray, count: int = 16) -> np.ndarray:
        check_count(len(features))
        size = min(len(features), len(self._reference))
        random = np.random.default_rng(self._seed)
        ours, real = (rows[random.permutation(len(rows))[:size]] for rows in (features, self._reference))
        schema = [self._schema[at] for at in self._scored]
        ours, real = detect(ours[:, self._scored], real[:, self._scored], schema)
        halves = ((half(size, self._seed, draw, side) for side in (0, 1)) for draw in range(count))
        values = np.array([auc(ours[first], real[second]) for first, second in halves])
        # Each row also trains the trees that judge the others, which doubles the variance near chance.
        return math.sqrt(2) * (values - values.mean()) + auc(ours, real)

    def _point_scores(self, numbers: np.ndarray) -> list[Score]:
        return self._points.score([self._points.embed(self._imputed(numbers))]) if self._points else []

    def _imputed(self, numbers: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(numbers), self._column_means, numbers)[:, self._measured]


def detect(samples: np.ndarray, real: np.ndarray, schema: Sequence[Column]) -> list[np.ndarray]:
    """How sure boosted trees are that each row is a sample, where no row is judged by trees that saw it."""
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.model_selection import StratifiedKFold, cross_val_predict

    rows = np.concatenate([samples, real])
    # Ranks keep a time's last digits, and give missing values a rank of their own.
    ranks = rankdata(np.nan_to_num(rows, nan=-np.inf), "dense", axis=0) - 1
    categories = np.array([column.has_levels for column in schema]) & (ranks.max(axis=0) <= _MAX_TREE_LEVELS)
    trees = HistGradientBoostingClassifier(categorical_features=categories, random_state=0)
    folds = StratifiedKFold(_FOLDS, shuffle=True, random_state=0)
    sure = cross_val_predict(trees, ranks, np.arange(len(rows)) < len(samples), cv=folds, method="predict_proba")
    return np.split(sure[:, 1], [len(samples)])


def auc(positives: np.ndarray, negatives: np.ndarray) -> float:
    """The chance that a positive outranks a negative; a tie counts half."""
    ranks = rankdata(np.concatenate([positives, negatives]))[: len(positives)]
    return float((ranks.mean() - (len(positives) + 1) / 2) / len(negatives))


def marginal_error(samples: np.ndarray, real: np.ndarray, schema: Sequence[Column]) -> float:
    """The mean over columns of the total variation distance of levels, or the Kolmogorov-Smirnov one of values."""
    errors = []
    for ours, theirs, column in zip(samples.T, real.T, schema, strict=True):
        codes = np.unique(np.concatenate([ours, theirs]), return_inverse=True)[1]
        excess = _excess(codes, len(ours))
        errors.append(np.abs(excess).sum() / 2 if column.has_levels else np.abs(np.cumsum(excess)).max())
    return float(np.mean(errors))


def pair_error(samples: np.ndarray, real: np.ndarray, schema: Sequence[Column]) -> float:
    """The mean over pairs of columns of the total variation distance of their joint table, with values in deciles."""
    bins = []
    for ours, theirs, column in zip(samples.T, real.T, schema, strict=True):
        cells, filled = np.concatenate([ours, theirs]), theirs[~np.isnan(theirs)]
        if column.has_levels:  # Past the commonest levels, every cell of the joint table would be noise.
            levels, counts = np.unique(filled, return_counts=True)
            common = levels[np.argsort(-counts, kind="stable")[: 2 * _PAIR_BINS]]
            cells = np.where(np.isin(cells, common) | np.isnan(cells), cells, -1)
        elif len(filled):
            edges = np.quantile(filled, np.arange(1, _PAIR_BINS) / _PAIR_BINS)
            cells = np.where(np.isnan(cells), np.nan, np.searchsorted(edges, cells))
        bins.append(np.unique(cells, return_inverse=True)[1])
    pairs = list(itertools.combinations(bins, 2))
    pairs = [pairs[at] for at in np.random.default_rng(0).permutation(len(pairs))[:_MAX_PAIRS]]
    joints = (first * (second.max() + 1) + second for first, second in pairs)
    return float(np.mean([np.abs(_excess(joint, len(samples))).sum() / 2 for joint in joints]))


def _excess(codes: np.ndarray, first: int) -> np.ndarray:
    """Each code's share among the `first` of `codes`, less its share among the rest."""
    ours, theirs = (np.bincount(part, minlength=codes.max() + 1) / len(part) for part in np.split(codes, [first]))
    return ours - theirs
