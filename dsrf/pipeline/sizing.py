"""Sizing a run to `minutes`: its network, the counts of its stages, and its scores.

The preset's counts give the stages' proportions. A few steps of each are timed, and one factor then scales them all.
What the user named, and what a base model has been trained with already, stays as it is.
"""

import dataclasses
import math
import time
from typing import Any

from dsrf import workers
from dsrf.errors import InputError
from dsrf.models.networks import ArrayNet, Lean
from dsrf.pipeline import slow_base
from dsrf.pipeline.costs import FEWEST_SCORED, reference_seconds, scoring_seconds
from dsrf.pipeline.plan import Plan
from dsrf.pipeline.run_folder import BASE
from dsrf.pipeline.stages import Refine
from dsrf.pipeline.timing import Cost, Timer
from dsrf.planning import Config
from dsrf.planning.files import read_preset
from dsrf.progress import Task, note, warn
from dsrf.report.wording import listed

_EXPORT_AND_REPORT_SECONDS = 20
_SCORING_SHARE = 0.1
_MATCHING_SHARE = 0.05
_FEWEST_MATCHED = 2000
_SMALLEST_FACTOR = 0.05
_EARLY = 0.8
_FACTOR_A_DOUBLING = 16  # Twice the width takes four times as long a step, and deserves four times the steps.
_ROWS_A_CHANNEL = 100  # A wider network would learn so few rows by heart.
_WIDTH_STEP = 16


def sized(planned: Plan, started: float) -> Plan:
    """`planned` with counts that end it `minutes` after the clock read `started`, if it still needs them."""
    minutes = planned.config.minutes
    if minutes is None or minutes == planned.config.sized_for:
        return planned
    if planned.given:
        planned = planned.with_config(slow_base.spared(planned, 60 * minutes))
    timing = _Timing(planned)
    if (config := _with_fitting_network(planned, timing.factor(60 * minutes), 60 * minutes)) != planned.config:
        timing = _Timing(planned := planned.with_config(config))
    spent = max(workers.gather(time.monotonic() - started))
    factor = timing.factor(60 * minutes - spent)
    if factor < _SMALLEST_FACTOR or timing.seconds(_SMALLEST_FACTOR) > 60 * minutes:
        factor, least = _SMALLEST_FACTOR, math.ceil(1.1 * (spent + timing.seconds(_SMALLEST_FACTOR)) / 6) / 10
        if "minutes" in config.named:
            raise InputError(
                f"--minutes {minutes:g} is too short for this run on this machine. Give {least:g} or more."
            )
        warn(
            f"Even a very small run takes {least:g} minutes here. For good samples, give --minutes far more than that."
        )
    elif "minutes" not in config.named:  # Nobody asked to fill the time, so small data is done sooner.
        factor = min(factor, timing.ceilings.get("train.iters", math.inf))
    counts = timing.counts(factor)
    sizes, needed = listed([f"{key} = {count:,}" for key, count in counts.items()]), spent + timing.seconds(factor)
    if needed < _EARLY * 60 * minutes:
        note(f"This run needs only about {math.ceil(needed / 60)} minute(s) here: {sizes}.")
    else:
        note(f"For {minutes:g} minutes here: {sizes}.")
    return planned.with_config(dataclasses.replace(_with(config, counts), sized_for=minutes))


class _Timing:
    """The run's time as a function of the factor on its counts."""

    def __init__(self, planned: Plan) -> None:
        self._config = config = planned.config
        model, timer = planned.stand_in(), Timer(planned.run.device)
        stages = [stage for arm in planned.arms() for stage in arm.stages]
        settled = set(config.named) | ({"train.iters"} if _has_base(planned) else set())
        self._fixed, self._scaled = float(_EXPORT_AND_REPORT_SECONDS), dict[str, float]()
        distinct = {stage.label: stage for stage in stages}
        with Task("Timing", len(distinct) + 1, "stages") as task:
            costs = {}
            for label, stage in distinct.items():
                costs[label] = stage.estimate(model, timer)
                task.advance()
            scoring = scoring_seconds(planned, stages, model, timer)
            task.advance()
        self._matched: dict[str, int] = {}
        for stage in stages:
            cost, key = costs[stage.label], stage.count_setting
            if isinstance(stage, Refine) and "refine.reference_count" not in settled:
                cost = self._with_fewer_matched(stage, cost)
            if key == "train.iters" and planned.run.model_path(BASE).exists():
                continue
            scales = key is not None and key not in settled and _get(config, key) == _get(stage.context.config, key)
            self._fixed += cost.setup if scales else cost.seconds
            if key and scales:
                self._scaled[key] = self._scaled.get(key, 0) + cost.seconds - cost.setup
        self._scored = config.eval.count
        if "eval.count" not in settled and config.minutes:
            affordable = int(config.eval.count * _SCORING_SHARE * 60 * config.minutes / scoring) // 100 * 100
            self._scored = min(config.eval.count, max(FEWEST_SCORED, affordable))
        self._fixed += scoring * self._scored / config.eval.count + reference_seconds(planned, timer)
        # A student's steps are cheap beside its teacher's pairs, so each side gets half of the time.
        pairs = self._scaled.get("pairs.count", 0)
        others = sum(self._scaled.values()) - pairs
        self._pairs_share = min(1, others / pairs) if config.student and pairs and others else 1
        self.ceilings = _ceilings(planned)

    def seconds(self, factor: float) -> float:
        return self._fixed + sum(cost * self._own(key, factor) for key, cost in self._scaled.items())

    def factor(self, seconds: float) -> float:
        """The largest factor that fits in `seconds`, by bisection."""
        low, high = 1e-4, 1e4
        for _ in range(40):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if self.seconds(middle) <= seconds else (low, middle)
        return low

    def counts(self, factor: float) -> dict[str, int]:
        counts = {key: max(1, round(_get(self._config, key) * self._own(key, factor))) for key in self._scaled}
        return counts | self._matched | {"eval.count": self._scored}

    def _with_fewer_matched(self, stage: Refine, cost: Cost) -> Cost:
        """A short run cannot afford the features of every row that refinement would match."""
        affordable = _MATCHING_SHARE * 60 * (self._config.minutes or math.inf)
        if cost.setup <= affordable or stage.rows_to_match <= _FEWEST_MATCHED:
            return cost
        count = max(_FEWEST_MATCHED, int(stage.rows_to_match * affordable / cost.setup) // 100 * 100)
        self._matched, setup = {"refine.reference_count": count}, cost.setup * count / stage.rows_to_match
        return Cost(cost.seconds - cost.setup + setup, cost.disk, setup)

    def _own(self, key: str, factor: float) -> float:
        return min(factor * (self._pairs_share if key == "pairs.count" else 1), self.ceilings.get(key, math.inf))


def _ceilings(planned: Plan) -> dict[str, float]:
    """The factors past which the base model would learn small data by heart."""
    config, split = planned.config, planned.evaluator.split
    if split is None or not (epochs := read_preset(config.preset).get("rules", {}).get("most_epochs")):
        return {}
    return {"train.iters": epochs * len(split.training) / (config.train.iters * config.train.batch_size)}


def _with_fitting_network(planned: Plan, factor: float, seconds: float) -> Config:
    config, split = planned.config, planned.evaluator.split
    if planned.given:
        return slow_base.cheaper(planned, seconds) if factor < slow_base.LEAST_FACTOR else config
    if (
        not isinstance(config.network, Lean | ArrayNet)
        or "network" in config.named
        or _has_base(planned)
        or split is None
    ):
        return config
    wanted = config.network.width * factor ** (1 / math.log2(_FACTOR_A_DOUBLING))
    width = _WIDTH_STEP * int(min(wanted, len(split.training) / _ROWS_A_CHANNEL) / _WIDTH_STEP)
    return _with(config, {"network.width": max(config.network.width, width)})


def _has_base(planned: Plan) -> bool:
    return planned.run.training_path(BASE).exists() and not planned.run.overwrite


def _get(config: Config, key: str) -> Any:
    section, name = key.split(".")
    return getattr(getattr(config, section), name, None)


def _with(config: Config, values: dict[str, int]) -> Config:
    for key, value in values.items():
        section, name = key.split(".")
        config = dataclasses.replace(
            config, **{section: dataclasses.replace(getattr(config, section), **{name: value})}
        )
    return config
