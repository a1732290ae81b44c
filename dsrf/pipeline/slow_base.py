"""What a run that is sized to a time gives up when its base model, trained elsewhere, is too slow for the preset."""

import dataclasses

from dsrf.pipeline.costs import FEWEST_SCORED
from dsrf.pipeline.plan import Plan
from dsrf.pipeline.stages.stage import TrainingStage
from dsrf.pipeline.timing import Timer
from dsrf.planning import Config
from dsrf.planning.defaults import with_student_rates
from dsrf.planning.files import read_preset
from dsrf.planning.resolve import adjust
from dsrf.progress import note
from dsrf.settings import parse

LEAST_FACTOR = 0.25
"""The preset's counts are not scaled further down than this."""

_MOST_FOR_SCORES = 0.25  # Of the time, for the base model's.
_PASSES_A_TRAINING_ROW = 4


def spared(planned: Plan, seconds: float) -> Config:
    """Leave out what one pass of the base model shows to be out of reach. Even timing it would take minutes."""
    config, a_pass = planned.config, _a_pass(planned)
    if LEAST_FACTOR * _training_rows(planned) * a_pass > seconds:
        config = cheaper(planned, seconds, a_pass)
    nfe = config.eval.nfe
    scoring = min(FEWEST_SCORED, config.eval.count) * sum(nfe) * a_pass
    if len(nfe) > 1 and "eval.nfe" not in config.named and scoring > _MOST_FOR_SCORES * seconds:
        note(
            f"The base model is too slow to score in {max(nfe)} steps in this time. "
            f"Afterwards, `dsrf eval --model base --nfe {max(nfe)}` does that."
        )
        config = adjust(config, {"eval.nfe": [min(nfe)]}, planned.spec.space.shape)
    return config


def cheaper(planned: Plan, seconds: float, a_pass: float | None = None) -> Config:
    """The run in a few small batches, if it can afford those, and else with a student."""
    config = planned.config
    if config.student:
        return config
    if (frugal := _in_small_batches(planned)) is not None:
        passes = _PASSES_A_TRAINING_ROW * _training_rows(planned.with_config(frugal))
        if "student" in config.named or passes * (a_pass or _a_pass(planned)) <= seconds:
            return frugal
    if "student" in config.named:
        return config
    own = read_preset(config.preset)["network"]
    note(f"The base model is too slow to retrain in this time, so a {own['name']} student learns from its pairs.")
    return with_student_rates(dataclasses.replace(config, student=parse(Config, {"student": own}).student))


def _in_small_batches(planned: Plan) -> Config | None:
    """So few pairs are only a start, so this needs refinement on data. On a GPU, small batches would save little."""
    config = planned.config
    changes = read_preset(config.preset).get("rules", {}).get("slow_base")
    if not (changes and config.distill and config.refine and planned.evaluator.split):
        return None
    if planned.run.device.type != "cpu":
        return None
    free = {key: value for key, value in changes.items() if ".".join(key.split(".")[:2]) not in config.named}
    return adjust(config, free, planned.spec.space.shape)


def _training_rows(planned: Plan) -> int:
    stages = (stage for stage in planned.arms()[0].stages if isinstance(stage, TrainingStage))
    return sum(stage.settings.iters * stage.settings.batch_size for stage in stages)


def _a_pass(planned: Plan) -> float:
    model = planned.stand_in()
    return Timer(planned.run.device).a_pass(model, model.batch_size)
