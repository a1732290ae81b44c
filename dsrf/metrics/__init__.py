"""Scores of samples against a reference, each with its standard error and its floor."""

from dsrf.metrics.novelty import novelty
from dsrf.metrics.scores import Score, Scorer, ScoreSettings
