"""Scoring a study's models in one step, on rows that neither trained nor chose them."""

import dataclasses
import statistics
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dsrf.errors import InputError
from dsrf.kinds import make_scorer
from dsrf.metrics import Scorer
from dsrf.models.model import Model
from dsrf.pipeline.datasets import Split
from dsrf.pipeline.evaluator import Evaluator, refuse_own_features
from dsrf.pipeline.job import Job
from dsrf.pipeline.task_score import TASK_SCORE
from dsrf.seeds import derive_seed
from dsrf.settings import to_record

_VALIDATION = 0.3
_TOY_DRAWS = 32  # One draw of the SWD on the Gaussian mixture varies by a third of its value.


def _primary(scorer: Scorer, samples: np.ndarray) -> float:
    return float(scorer.replicates(scorer.embed(samples), 1).mean())


@dataclasses.dataclass(frozen=True)
class Judge:
    """The pilot's judge has the validation rows, and the other one has the rest of the held-out rows."""

    job: Job
    features: Sequence[str]
    is_pilot: bool

    def check(self, model: Model) -> None:
        split, task = self._split, self.job.evaluator.task
        if split is None and task is None:
            raise InputError(
                "A study scores models against real rows, and this run has none. Give --data PATH, or your own --score."
            )
        if split and split.held_out is None and not split.training.toy:
            raise InputError(
                "A study needs real rows that no model was trained on, and this run holds out too few. "
                "Give --data other rows, or train the base model with --set holdout=0.1."
            )
        if self.features and model.spec.space.name not in ("images", "latents"):
            raise InputError(f"--features is for pictures, and this model makes {model.spec.space.name}. Leave it out.")
        for evaluator in self._evaluators:
            evaluator.scorer_for(model.spec)
            distill = self.job.config().distill
            for network in filter(None, (*model.spec.loss_networks, distill.perceptual if distill else None)):
                refuse_own_features(network, evaluator.config)

    @property
    def identity(self) -> list[object]:
        task = self.job.evaluator.task
        scoring = [(one.identity, to_record(one.config.eval)) for one in self._evaluators]
        return [task and task.identity, *(part for parts in scoring for part in parts)]

    def scores(self, model: Model, seed: int) -> dict[str, float]:
        """By metric, the deciding one first. Models that are given one `seed` get the same noises and episodes."""
        task = self.job.evaluator.task
        return ({TASK_SCORE: task(model, 1, seed).value} if task else {}) | self.own_scores(model, seed)

    def own_scores(self, model: Model, seed: int) -> dict[str, float]:
        if not self._evaluators:
            return {}
        first = self._evaluators[0]
        if first.reference.toy and not model.spec.needs_rows:
            draws = [self._toy_score(model, derive_seed(seed, "draw", draw)) for draw in range(_TOY_DRAWS)]
            return {first.scorer.primary: statistics.fmean(draws)}
        samples = model.rows(range(first.count), seed, 1, first.feed(model.spec))
        scorers = [evaluator.scorer_for(model.spec) for evaluator in self._evaluators]
        if model.spec.needs_rows:  # Only the whole set of scores has one that heeds the conditions.
            return {score.metric: score.value for score in (one.score([one.embed(samples)])[0] for one in scorers)}
        return {scorer.primary: _primary(scorer, samples) for scorer in scorers}

    def _toy_score(self, model: Model, seed: int) -> float:
        """Against a fresh reference, so that its luck averages out too."""
        first = self._evaluators[0]
        scorer = make_scorer(first.reference, first.config.eval, model.device, seed)
        return _primary(scorer, model.rows(range(first.count), seed, 1))

    @cached_property
    def _split(self) -> Split | None:
        scoring = self.job.for_scores()
        if not (split := scoring.split):
            return None
        # Rows that are not the run's own, or that judge a model from elsewhere, have trained nothing here.
        if split.held_out is None and not split.training.toy and self._trained_none_of(split):
            split = Split(split.training, split.training)
        return split.with_validation(_VALIDATION)[self.is_pilot]

    def _trained_none_of(self, split: Split) -> bool:
        assert self.job.spec is not None
        return all(record.get("data") != split.training.fingerprint for record in self.job.spec.lineage)

    @cached_property
    def _evaluators(self) -> list[Evaluator]:
        job, config = self.job, self.job.config()
        given = job.given.with_validation(_VALIDATION)[self.is_pilot] if config.source and job.given else None
        configs = [job.changed({"eval.features": name}).config() for name in self.features] or [config]
        return [Evaluator(job.run, one, self._split, given, job.spec) for one in configs if self._split]
