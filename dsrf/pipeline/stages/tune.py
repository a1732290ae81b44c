"""Choosing how the main line makes its pairs."""

import dataclasses

from dsrf import workers
from dsrf.models.model import Model
from dsrf.pipeline.budget.costs import Cost, Timer
from dsrf.pipeline.job import Job
from dsrf.pipeline.stages.stage import Stage, stage_of
from dsrf.pipeline.tuning import grid
from dsrf.pipeline.tuning.tuner import method_of_first_pairs, tune_model
from dsrf.planning.files import config_text
from dsrf.planning.recipe import BASE, Step, line
from dsrf.progress import note
from dsrf.store.atomic import write_bytes


def passes_budget(job: Job) -> float:
    """Tuning's share of the main line's work."""
    config = job.config()
    steps = [*[Step("train", BASE)] * bool(config.network), *line(config, None)]
    return config.tune.share * sum(stage_of(job, step).passes for step in steps)


class Tune(Stage):
    """Chooses the solver and the correction, unless the user named them. The plan stays; the choice is an artifact."""

    kind, title = "tune", "tuning"

    def check(self, model: Model) -> None:
        grid.solvers(self.config)

    def cost(self, model: Model, timer: Timer) -> Cost:
        seconds = self.config.tune.seconds
        return Cost(fixed=seconds or passes_budget(self.job) * timer.seconds_per_pass(model, self.config.eval.count))

    def run(self) -> None:
        run, plan = self.job.run, self.job.plan
        # Once pairs exist the choice is made: another would orphan them.
        if run.overwrite or not method_of_first_pairs(run, plan):
            tune, pairs = plan.config.tune, plan.config.pairs
            tune = tune if "solver" in plan.tunable else dataclasses.replace(tune, solvers=(pairs.solver.name,))
            tune = tune if "correction" in plan.tunable else dataclasses.replace(tune, corrections=())
            config = dataclasses.replace(plan.config, tune=tune)
            tune_model(self.job.evaluator, config, run.load(self.parent), BASE, passes_budget(self.job), settled=True)
            note(f"Tuning chose {grid.PairMethod.of(self.job.config().pairs).label}.")
        workers.on_leader(lambda: write_bytes(run.config_path, config_text(plan, self.job.config()).encode()))
