"""One job over several seeds, which is the only way to see how much of a gap is the luck of training."""

import statistics
from collections.abc import Sequence
from pathlib import Path

from dsrf.api.run_all import run_all
from dsrf.errors import InputError
from dsrf.pipeline.job import Exporter
from dsrf.pipeline.run_folder import Run
from dsrf.pipeline.stored_plan import read_plan
from dsrf.planning.layers import Changes
from dsrf.report.content import ModelScore


def repeat(
    run: Run,
    seeds: Sequence[int | str],
    preset: str | Path | None = None,
    settings: Changes | None = None,
    model: str | Path | None = None,
    export: Exporter | None = None,
) -> list[ModelScore]:
    """Do `run_all` in a subfolder `seed-N` for each seed.

    Each score's `value` is the mean over the seeds, and its `error` their standard deviation.
    """
    if len(set(map(str, seeds))) < max(2, len(seeds)) or not all(str(seed).isdecimal() for seed in seeds):
        raise InputError(
            "A standard deviation needs at least two different seeds, each a whole number, as in --seeds 0,1,2."
        )
    if "seed" in (settings or {}):
        raise InputError("Both one seed and several were given. Leave out --seed or --seeds.")
    grouped: dict[tuple[str, int, str], list[ModelScore]] = {}
    for seed in seeds:
        part = run.at(run.folder / f"seed-{seed}")
        report = run_all(part, preset, {**(settings or {}), "seed": seed}, model and run.find_model(model), export)
        if (plan := read_plan(part)) and plan.sized_for:  # Every seed gets the first one's sizes.
            preset = part.config_path
        for score in report.scores:
            grouped.setdefault((score.model, score.nfe, score.metric), []).append(score)
    return [_summary(scores) for scores in grouped.values()]


def _summary(scores: list[ModelScore]) -> ModelScore:
    values = [score.value for score in scores]
    floors = [score.floor for score in scores if score.floor is not None]
    first, floor = scores[0], statistics.fmean(floors) if floors else None
    return ModelScore(first.model, first.nfe, first.metric, statistics.fmean(values), statistics.stdev(values), floor)
