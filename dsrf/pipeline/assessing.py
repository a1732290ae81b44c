"""The public functions that measure models: scores, tuning and diagnosis."""

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from dsrf import workers
from dsrf.data import load_data
from dsrf.diagnostics import Diagnosis
from dsrf.diagnostics import diagnose as diagnose_model
from dsrf.errors import InputError
from dsrf.models.files import read_spec
from dsrf.pipeline import stages
from dsrf.pipeline.datasets import open_split
from dsrf.pipeline.resolve import Changes, adjust, resolve, state_shape
from dsrf.pipeline.run import Run
from dsrf.pipeline.scoring import Judge
from dsrf.pipeline.tuning import grid
from dsrf.pipeline.tuning.tuner import Tuning, stored_tuning, tune_model
from dsrf.report.content import ModelScore

Models = Sequence[str | Path]


def evaluate(run: Run, models: Models = (), settings: Changes | None = None) -> list[ModelScore]:
    """Score `models`, by default the run's newest, at each step count of `eval.nfe`."""
    scores: list[ModelScore] = []
    judges: dict[tuple[int, ...], Judge] = {}
    paths = [run.find_model(model) for model in models] or [run.find_model()]
    for path in paths:
        shape = read_spec(path)[0].space.shape
        if shape not in judges:
            judges[shape] = Judge.of(run, settings, shape)
        if len(paths) == 1 and "eval.nfe" in (settings or {}):
            model = run.load(path)
            for steps in judges[shape].config.eval.nfe:
                model.step_count(steps)
        scores += judges[shape].scores(path)
    return scores


def evaluate_samples(run: Run, samples: str | Path, settings: Changes | None = None) -> list[ModelScore]:
    """Score the samples in a file or folder against `data.path`, by default the run's data. Their `nfe` is 0."""
    settings = dict(settings or {})
    rows = load_data(samples)
    shape = state_shape(rows)
    if "data.path" in settings:
        config, data = resolve(None, settings, run.device, "paper", shape)
        judge = Judge(run, config, open_split(config, shape, data))
    elif run.config_path.exists():
        judge = Judge.of(run, settings, shape)
    else:
        raise InputError("Samples are scored against data. Give --data PATH, or the --run that has it.")
    scores = judge.scorer.score(map(judge.scorer.embed, rows.batches(256)))
    return [ModelScore(Path(samples).name, 0, **asdict(score)) for score in scores]


def tune(run: Run, model: str | Path | None = None, settings: Changes | None = None) -> Tuning:
    """Rank pair generators for `model`, by default the run's newest, by the scores of their endpoints."""
    path = run.find_model(model, velocity=True)
    parent = run.load(path)
    return tune_model(Judge.of(run, settings, parent.shape), parent, path.stem)


def ablate(run: Run, model: str | Path | None = None, settings: Changes | None = None) -> list[ModelScore]:
    """Carry each generator of the tuning grid through one round of reflow, as a comparison arm, and score it.

    If `tune` has chosen a generator for this model, that one is among them.
    """
    path = run.find_model(model, velocity=True)
    spec, checksum = read_spec(path)
    shape = spec.space.shape
    judge, scores = Judge.of(run, settings, shape), []
    generators = grid.ablations(judge.config, shape)
    if (tuning := stored_tuning(run, path.stem, checksum)) and tuning.choice not in generators:
        generators.append(tuning.choice)
    for generator in generators:
        arm = adjust(judge.config, {"pairs": generator.table(), "reflow.rounds": 1, "distill": None}, shape)
        (reflowed,) = stages.run_arm(run, arm, path, re.sub(r"[ =]", "-", generator.label))
        scores += [dataclasses.replace(score, model=generator.label) for score in judge.scores(reflowed)]
    return scores


def diagnose(run: Run, models: Models = (), count: int | None = None, seed: int = 0) -> dict[str, Diagnosis]:
    """Diagnose `models`, by default the run's newest velocity, on `count` paths each."""
    paths = [run.find_model(model) for model in models] or [run.find_model(velocity=True)]
    return workers.on_leader(lambda: {path.stem: diagnose_model(run.load(path), seed, count) for path in paths})
