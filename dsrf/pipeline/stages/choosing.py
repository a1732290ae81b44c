"""Choosing the model to export, and trying a small student beside an imported one."""

import dataclasses
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dsrf.metrics.scores import NonFiniteSamplesError
from dsrf.models.files import read_spec
from dsrf.models.model import Model
from dsrf.pipeline.budget.costs import Cost, Timer, Work
from dsrf.pipeline.job import Job
from dsrf.pipeline.model_choice import choice_results, compare, stored_choice
from dsrf.pipeline.stages.retraining import Distill
from dsrf.pipeline.stages.stage import Stage
from dsrf.planning.recipe import Step
from dsrf.progress import note, without_warnings
from dsrf.report.content import Choice
from dsrf.report.summary import choice_sentence
from dsrf.settings import Record, to_record

_STUDENT_SHARE, _MIN_STUDENT_ITERS = 0.15, 100
_STUDENT_ITERS_PER_DISTILLING_STEP = 8
_STUDENT_BATCH = 64


class Choose(Stage):
    """Sets the refined model against the one that it started from. The better one becomes the run's newest."""

    kind, title = "choice", "choosing"

    def cost(self, model: Model, timer: Timer) -> Cost:
        return Cost()  # It shares `eval.count` with the scores, so they count it.

    def run(self) -> Choice:
        run, validation = self.job.run, self.job.validator
        started_from = next(step.model for step in self.job.plan.steps if step.name == self.step.model)
        paths = [run.find_model(started_from), self.parent]

        def choose() -> Record:
            before = validation.scores(paths[0])
            try:
                return asdict(compare(before, validation.scores(paths[1]), self.job.split is not None))
            except NonFiniteSamplesError:
                return asdict(Choice(paths[0].stem, paths[1].stem, "broken"))

        key: Record = {"models": [read_spec(path)[1] for path in paths], "reference": validation.identity}
        key |= {"task": validation.task and validation.task.identity, "eval": to_record(validation.config.eval)}
        with without_warnings():
            choice = Choice(**choice_results(run).get(key, choose))
        note(choice_sentence(choice))
        run.ledger.add("models", choice.model, None, last=True)
        return choice


def chosen_model(job: Job, step: Step) -> Path:
    """The file of `step.model`, or of the model that the run preferred to it."""
    path = job.run.find_model(step.model)
    if any(one.stage == Choose.kind for one in job.plan.steps) and (stored := stored_choice(job.run)):
        return job.run.find_model(stored[0].model) if stored[1][1] == read_spec(path)[1] else path
    return path


class TryStudent(Distill):
    """A short distillation into the preset's own network, from the main line's pairs."""

    title = "trial"

    def __init__(self, job: Job, step: Step) -> None:
        super().__init__(job, step)
        rules = job.plan.rules
        rates = {key: value for key, value in rules.student_rates.items() if key.startswith("distill.")}
        self.config = job.plan.config_for(None, [{"student": rules.student, **rates}])

    @property
    def settings(self) -> Any:
        distill, most = super().settings, self.config.choice.student_iters or 1
        iters = min(most, _STUDENT_ITERS_PER_DISTILLING_STEP * distill.iters)
        return dataclasses.replace(distill, iters=iters, batch_size=_STUDENT_BATCH, perceptual=None)

    @property
    def passes(self) -> float:
        return 0  # None of them is a pass of the base model.

    def cost(self, model: Model, timer: Timer) -> Cost:
        (work,) = (cost := super().cost(model, timer)).work
        limited = Work("choice.student_iters", work.count, work.each, _STUDENT_SHARE, _MIN_STUDENT_ITERS)
        return dataclasses.replace(cost, work=[limited])
