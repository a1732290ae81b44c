"""Scores of samples against a reference, each with its standard error and its floor."""

from collections.abc import Callable

import torch

from dsrf.data import Dataset
from dsrf.errors import InputError
from dsrf.metrics.arrays import ArrayScorer
from dsrf.metrics.images import ImageScorer
from dsrf.metrics.novelty import novelty
from dsrf.metrics.points import PointScorer
from dsrf.metrics.scores import FEWEST_ROWS, Score, Scorer, ScoreSettings
from dsrf.metrics.tabular import TableScorer

__all__ = ["SCORERS", "Score", "ScoreSettings", "Scorer", "make_scorer", "novelty"]


_Maker = Callable[[Dataset, ScoreSettings, torch.device, int], Scorer]


def _without_features(scorer: Callable[[Dataset, ScoreSettings, int], Scorer]) -> _Maker:
    def make(reference: Dataset, settings: ScoreSettings, device: torch.device, seed: int) -> Scorer:
        if settings.features not in ("pixels", ScoreSettings().features):
            raise InputError(
                f"--features {settings.features} is for images, and this data is of a kind that has scores "
                "of its own. Leave --features out."
            )
        return scorer(reference, settings, seed)

    return make


SCORERS: dict[str, _Maker] = {
    "images": ImageScorer,
    "points": _without_features(PointScorer),
    "table": _without_features(TableScorer),
    "array": _without_features(ArrayScorer),
}
"""By the name of the reference's space."""


def make_scorer(
    reference: Dataset, settings: ScoreSettings, device: torch.device | str = "cpu", seed: int = 0
) -> Scorer:
    """The scorer that suits `reference`. `seed` picks the directions, the resamples and a toy's fresh draws."""
    if len(reference) < FEWEST_ROWS:
        raise InputError(f"The reference has {len(reference)} row(s). Give at least {FEWEST_ROWS} to score against.")
    return SCORERS[reference.kind](reference, settings, torch.device(device), seed)
