"""The time that a run's scores will take, with rows of the data standing in for samples."""

import numpy as np

from dsrf import workers
from dsrf.metrics.novelty import MOST_LOOKED_UP
from dsrf.models.model import Model
from dsrf.pipeline.plan import Plan
from dsrf.pipeline.stages import Stage, Train
from dsrf.pipeline.stages.retraining import starting_model
from dsrf.pipeline.timing import Timer

FEWEST_SCORED = 200
_PASSES_AN_ACCURATE_SAMPLE = 60
_TIMED_ROWS = 64


def scoring_seconds(planned: Plan, stages: list[Stage], model: Model, timer: Timer) -> float:
    """All that grows with `eval.count`: drawing, embedding and scoring each model's samples."""
    scoring, split = planned.config.eval, planned.evaluator.split
    later = [steps for stage in stages if not isinstance(stage, Train) for steps in stage.scored_steps()]
    base_passes = sum(scoring.nfe) + _PASSES_AN_ACCURATE_SAMPLE * (split is None)
    a_pass = timer.a_pass(model, scoring.count)
    student = planned.config.student and starting_model(model, planned.config)
    a_later_pass = timer.a_pass(student, scoring.count) if student else a_pass
    seconds = scoring.count * (base_passes * a_pass + sum(later) * a_later_pass)
    if split is None:
        return seconds
    if split.held_out is not None:  # The report's test for copies draws samples of its own.
        seconds += min(MOST_LOOKED_UP, scoring.count) * a_later_pass
    one_set = scoring.count * _embedding(planned, timer) / workers.count()
    if split.training.kind != "images":  # Their statistics cost little beside the features, and need the reference.
        scorer = planned.evaluator.scorer
        features = scorer.embed(split.training.take(np.arange(scoring.count) % len(split.training)))
        one_set += timer.seconds(lambda: scorer.score([features]), repeat=False)
    return seconds + (len(scoring.nfe) + len(later) + (split.held_out is not None)) * one_set


def reference_seconds(planned: Plan, timer: Timer) -> float:
    """Embedding the reference, as if no earlier run had cached it."""
    if planned.evaluator.split is None:
        return 0.0
    return min(len(planned.evaluator.reference), planned.config.eval.reference_count) * _embedding(planned, timer)


def _embedding(planned: Plan, timer: Timer) -> float:
    data, scorer = planned.evaluator.reference, planned.evaluator.scorer
    rows = data.take(np.arange(_TIMED_ROWS) % len(data))
    scorer.embed(rows)
    return timer.seconds(lambda: scorer.embed(rows), repeat=False) / len(rows)
