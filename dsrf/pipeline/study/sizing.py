"""Sizing a study to its minutes. Every arm gets the same counts, however costly its pairs are."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence

from dsrf import workers
from dsrf.errors import InputError
from dsrf.models.model import Model
from dsrf.pipeline.budget.costs import Timer
from dsrf.pipeline.stages import stage_of
from dsrf.pipeline.study.arms import Family
from dsrf.pipeline.study.judge import Judge
from dsrf.pipeline.study.trial import Trial
from dsrf.pipeline.tuning.grid import PairMethod
from dsrf.planning.study_settings import StudySettings
from dsrf.progress import Task, note
from dsrf.report.wording import duration, listed
from dsrf.settings import Record

_SCORING_SHARE = 0.15
_STAGE_SECONDS = 0.5  # Loading, saving and checking.
_FEWEST = {"pairs.count": 64, "reflow.iters": 20, "distill.iters": 20}


def sizes(
    families: Sequence[Family], trial: Callable[[PairMethod], Trial], judge: Judge, model: Model, study: StudySettings
) -> Record:
    """The counts that fill `study.minutes`, by their dotted keys. Those that the command names stay."""
    started, job, timer = time.monotonic(), judge.job, Timer(model.device)
    config, trials = job.config(), [len(family.methods) + study.seeds for family in families]
    each, counts = defaultdict[str, float](float), dict[str, int]()
    with Task("Timing", len(families), "arms") as task:
        for family, repeats in zip(families, trials, strict=True):
            one = trial(next(iter(family.methods.values())))
            # Arms differ in their pairs alone, so training is timed once.
            for step in {step.stage: step for step in one.steps}.values():
                if step.stage == "pairs" or family is families[0]:
                    (work,) = stage_of(one.job, step).cost(model, timer).work
                    times = sum(other.stage == step.stage for other in one.steps)
                    each[work.setting] += work.each * times * (repeats if step.stage == "pairs" else sum(trials))
                    counts[work.setting] = work.count
            task.advance()
    fixed = sum(trials) * len(one.steps) * _STAGE_SECONDS
    if own_task := job.evaluator.task:
        fixed += sum(trials) * timer.seconds(lambda: own_task(model, 1, 0), repeat=False)
    judge.own_scores(model, 0)  # The first score embeds the reference.
    scoring = sum(trials) * timer.seconds(lambda: judge.own_scores(model, 0), repeat=False)
    if study.minutes is None:
        whole = fixed + scoring + sum(each[key] * counts[key] for key in counts)
        note(f"The study retrains {sum(trials)} times, which takes about {duration(whole)}. --minutes sets its length.")
        return {}

    seconds, chosen = 60 * study.minutes, dict[str, int]()
    if scoring > _SCORING_SHARE * seconds and not job.command_names("eval.count"):
        fewer = max(job.min_scored, int(config.eval.count * _SCORING_SHARE * seconds / scoring))
        chosen["eval.count"] = min(config.eval.count, fewer)
        scoring *= chosen["eval.count"] / config.eval.count
    fixed += scoring + max(workers.gather(time.monotonic() - started))
    fixed += sum(each[key] * counts.pop(key) for key in list(counts) if job.command_names(key))
    chosen |= _shared(seconds - fixed, each, counts)
    if fixed > seconds or any(chosen[key] < _FEWEST.get(key, 1) for key in counts):
        factor = max((_FEWEST.get(key, 1) / count for key, count in _shared(1e6, each, counts).items()), default=0)
        needed = math.ceil(1.2 * (fixed + 1e6 * factor) / 60)
        raise InputError(f"--minutes {study.minutes:g} is too short for this study here. Give {needed} or more.")
    told = listed([f"{key} = {count:,}" for key, count in chosen.items()] or ["every count is settled"])
    note(f"For {sum(trials)} retrainings in {study.minutes:g} minutes here: {told}.")
    return chosen


def _shared(seconds: float, each: dict[str, float], counts: dict[str, int]) -> dict[str, int]:
    """The counts keep their proportions, but costly pairs may take only half of the training's time."""
    costs = {key: each[key] * count for key, count in counts.items()}
    training = sum(cost for key, cost in costs.items() if key != "pairs.count")
    if training and "pairs.count" in costs:
        costs["pairs.count"] = min(costs["pairs.count"], training)
    return {key: int(seconds * cost / sum(costs.values()) / each[key]) for key, cost in costs.items()}
