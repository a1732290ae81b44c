"""Choosing how the main line makes its pairs."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

from dsrf.models.model import Model
from dsrf.pipeline.results import Results
from dsrf.pipeline.run_folder import Run, disk_size
from dsrf.pipeline.stages.stage import Context, Stage
from dsrf.pipeline.timing import Cost, Timer
from dsrf.pipeline.tuning import grid
from dsrf.pipeline.tuning.tuner import tune_model
from dsrf.progress import note
from dsrf.report.content import StageCost


def passes_budget(context: Context) -> float:
    return context.config.tune.share * sum(stage.passes for stage in context.stages)


class Tune(Stage):
    """Chooses the solver and the correction, unless the user named them, and makes them the run's settings."""

    title = "tuning"

    @classmethod
    def planned(cls, context: Context) -> list[Stage]:
        return [cls(context)] if context.config.tune.enabled and not context.arm else []

    @property
    def label(self) -> str:
        return self.title

    def check(self, model: Model) -> None:
        grid.solvers(self.context.config)

    def run(self) -> None:
        context, run = self.context, self.context.run
        config, model = context.config, run.load(context.models[-1])
        # Once pairs exist the choice is made: another would orphan them.
        if not run.overwrite and (tuned := run.as_tuned(config)):
            context.config = tuned
            return
        tune = config.tune
        if "pairs.solver" in config.named:
            tune = dataclasses.replace(tune, solvers=(config.pairs.solver.name,))
        if "pairs.correction" in config.named:
            tune = dataclasses.replace(tune, corrections=())
        narrowed = dataclasses.replace(config, tune=tune)
        budget = passes_budget(context)
        choice = tune_model(context.evaluator, narrowed, model, context.models[-1].stem, budget, settled=True).choice
        context.config = config.with_choice(choice.solver, choice.correction)
        note(f"Tuning chose {grid.PairMethod(context.config.pairs.solver, context.config.pairs.correction).label}.")
        run.store_config(context.config.with_arms_of(config, model.shape))

    def estimate(self, model: Model, timer: Timer) -> Cost:
        config = self.context.config
        return Cost(config.tune.seconds or passes_budget(self.context) * timer.a_pass(model, config.eval.count))

    @classmethod
    def spent(cls, run: Run, model: Path) -> Iterator[StageCost]:
        if tuned := Results(run, "tuning", model.stem).stored():
            yield StageCost(f"tuning {model.stem}", tuned["seconds"], disk_size(run.folder / "tuning"))
