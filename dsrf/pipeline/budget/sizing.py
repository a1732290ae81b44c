"""Sizing a run to `minutes`: its network, the counts of its stages, and its scores.

The preset's counts give the stages' proportions. A few steps of each are timed, and one factor then scales them all.
What the user named stays as it is, and so do the counts of the stages that have begun.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import replace

from scipy.optimize import brentq

from dsrf import workers
from dsrf.errors import InputError
from dsrf.models.networks import ArrayNet, Lean
from dsrf.pipeline.budget.costs import Cost, Timer
from dsrf.pipeline.budget.disk import max_pairs
from dsrf.pipeline.job import Job
from dsrf.pipeline.stages import Stage, stage_of
from dsrf.planning.layers import Changes
from dsrf.progress import Task, note, warn
from dsrf.report.wording import listed

_MIN_FACTOR, _MAX_FACTOR = 0.05, 1e4
_MIN_FACTOR_IMPORTED = 0.25  # Below this, an imported model does better with a fallback.
_MAX_SHARE_BASE_SCORES = 0.25
_EARLY = 0.8
_COMPUTE_PER_WIDTH_DOUBLING = 16  # Twice the width takes four times as long a step, and deserves four times the steps.
_MIN_ROWS_PER_CHANNEL = 100  # A wider network would overfit so few rows.
_WIDTH_STEP = 16


def timed_costs(job: Job) -> Iterator[tuple[Stage, Cost]]:
    """Each step's cost, from the start. An arm's rounds cost alike, so only one of them is timed."""
    model, timer, costs = job.stand_in(), Timer(job.run.device), dict[str, Cost]()
    stages = [stage_of(job, step) for step in job.plan.steps]
    with Task("Timing", len(stages), "stages") as task:
        for stage in stages:
            costs[stage.label] = costs.get(stage.label) or stage.cost(model, timer)
            yield stage, costs[stage.label]
            task.advance()


def sized(job: Job, started: float) -> Job:
    """`job` with counts that end it `minutes` after the clock read `started`, if it still needs them."""
    minutes, named = job.plan.config.minutes, job.plan.named
    if minutes is None or minutes == job.plan.sized_for:
        return job
    job = _affordable(job, 60 * minutes) if job.imported else job
    budget = _Budget(job, 60 * minutes)
    if width := _wider(job, budget.factor(60 * minutes)):
        budget = _Budget(job := _with(job, {"network.width": width}), 60 * minutes)
    spent = max(workers.gather(time.monotonic() - started))
    factor = budget.factor(60 * minutes - spent)
    if factor < _MIN_FACTOR:
        factor, least = _MIN_FACTOR, math.ceil(1.1 * (spent + budget.seconds(_MIN_FACTOR)) / 6) / 10
        if "minutes" in named:
            raise InputError(f"--minutes {minutes:g} is too short for this run here. Give {least:g} or more.")
        warn(f"Even a very small run takes {least:g} minutes here. For good samples, give --minutes far more.")
    elif "minutes" not in named:  # Nobody asked to fill the time, so small data is done sooner.
        factor = min(factor, budget.max_training)
    counts, needed = budget.counts(factor), spent + budget.seconds(factor)
    sizes = listed([f"{key} = {count:,}" for key, count in counts.items()]) if counts else "every count is settled"
    if needed < _EARLY * 60 * minutes:
        note(f"This run needs only about {math.ceil(needed / 60)} minute(s) here: {sizes}.")
    else:
        note(f"For {minutes:g} minutes here: {sizes}.")
    job = _with(job, counts)
    return replace(job, plan=replace(job.plan, sized_for=minutes))


class _Budget:
    """The run's time as a function of the factor on its counts."""

    def __init__(self, job: Job, seconds: float) -> None:
        config, costs = job.plan.config, list(timed_costs(job))
        settled = job.plan.named | {work.setting for stage, cost in costs if _has_begun(stage) for work in cost.work}
        self._fixed, self._scaled, self._counts = 0.0, dict[str, float](), dict[str, int]()
        for stage, cost in costs:
            if _has_begun(stage) and job.run.model_path(stage.step.name).exists():
                continue
            self._fixed += cost.fixed
            for work in cost.work:
                section, key = work.setting.split(".")
                main, own = (getattr(getattr(one, section), key, None) for one in (config, stage.config))
                if work.setting in settled or main != own:
                    self._fixed += work.seconds
                elif work.max_count and work.count >= work.max_count:
                    self._counts[work.setting] = work.max_count
                    self._fixed += work.max_count * work.each
                elif work.max_share:
                    count = min(work.count, max(work.min_count, int(work.max_share * seconds / work.each) // 100 * 100))
                    self._counts |= {work.setting: count} if count < work.count else {}
                    self._fixed += count * work.each
                else:
                    self._counts[work.setting] = work.count
                    self._scaled[work.setting] = self._scaled.get(work.setting, 0) + work.seconds
        pair_bytes = sum(work.disk_each for _, cost in costs for work in cost.work)
        self._max_pairs = max_pairs(job.run, pair_bytes) / config.pairs.count
        # A student's steps are cheap beside its teacher's pairs, so each side gets half of the time.
        pairs = self._scaled.get("pairs.count", 0)
        others = sum(self._scaled.values()) - pairs
        self._pairs_share = min(1, others / pairs) if config.student and pairs and others else 1
        rows = self._counts.get("autoencoder.count") or config.autoencoder.count or math.inf
        max_rows = (job.plan.rules.max_epochs or 0) * min(rows, len(job.data or ())) or math.inf
        self.max_training = max(max_rows / config.train.batch_size, job.plan.rules.min_iters) / config.train.iters

    def seconds(self, factor: float) -> float:
        return self._fixed + sum(cost * self._own(key, factor) for key, cost in self._scaled.items())

    def factor(self, seconds: float) -> float:
        """The largest factor that fits in `seconds`."""
        if self.seconds(0) < seconds < self.seconds(_MAX_FACTOR):
            return brentq(lambda factor: self.seconds(factor) - seconds, 0, _MAX_FACTOR)
        return _MAX_FACTOR if self.seconds(0) < seconds else 0

    def counts(self, factor: float) -> dict[str, int]:
        return self._counts | {key: max(1, round(self._counts[key] * self._own(key, factor))) for key in self._scaled}

    def _own(self, key: str, factor: float) -> float:
        if key == "pairs.count":
            return min(factor * self._pairs_share, self._max_pairs)
        return min(factor, self.max_training) if key == "train.iters" else factor


def _wider(job: Job, factor: float) -> int | None:
    network, has_begun = job.plan.config.network, _has_begun(stage_of(job, job.plan.steps[0]))
    if not isinstance(network, Lean | ArrayNet) or "network" in job.plan.named or has_begun:
        return None
    wanted = network.width * factor ** (1 / math.log2(_COMPUTE_PER_WIDTH_DOUBLING))
    width = _WIDTH_STEP * int(min(wanted, len(job.data or ()) / _MIN_ROWS_PER_CHANNEL) / _WIDTH_STEP)
    return width if width > network.width else None


def _affordable(job: Job, seconds: float) -> Job:
    """Leave out what one pass of an imported model shows to be out of reach. Even timing that would take minutes.

    The first of these that fits wins: the preset's run, a few small batches, and a student.
    """
    plan, config, model = job.plan, job.plan.config, job.stand_in()
    passes = seconds / Timer(job.run.device).seconds_per_pass(model, model.batch_size)

    def fits(option: Job, factor: float) -> bool:
        return factor * sum(stage_of(option, step).passes for step in plan.steps if step.arm is None) <= passes

    has_begun = any(_has_begun(stage_of(job, step)) for step in plan.steps[1:])
    if not (config.student or has_begun or fits(job, _MIN_FACTOR_IMPORTED)):
        # So few pairs are only a start, so they need refinement on data. On a GPU, small batches would save little.
        suits = config.distill and config.refine and job.split and job.run.device.type == "cpu"
        suits = suits or (config.distill and not model.spec.has_fixed_size)  # It can have no student.
        small = _with(job, plan.rules.small_batches if suits else {})
        if "student" in plan.named or fits(small, 1) or not model.spec.has_fixed_size:
            job = small
        else:
            note("The base model is too slow to retrain in this time, so a student learns from its pairs.")
            job = _with(job, {"student": plan.rules.student})
    nfe, most = sorted(config.eval.nfe), _MAX_SHARE_BASE_SCORES * passes / min(job.min_scored, config.eval.count)
    kept = [steps for at, steps in enumerate(nfe) if not at or sum(nfe[: at + 1]) <= most]
    if kept != nfe and "eval.nfe" not in plan.named:
        note(
            f"The base model is too slow to score in {max(nfe)} steps in this time. "
            f"Afterwards, `dsrf eval --model base --nfe {max(nfe)}` does that."
        )
        job = _with(job, {"eval.nfe": kept})
    return job


def _has_begun(stage: Stage) -> bool:
    return bool(stage.stored()) and not stage.overwrites


def _with(job: Job, changes: Changes) -> Job:
    return replace(job, plan=job.plan.with_sizes(f"sizing for {job.plan.config.minutes:g} minutes", changes))
