"""The public functions that measure models: scores, tuning and diagnosis."""

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import asdict
from functools import cache
from pathlib import Path

from dsrf import workers
from dsrf.data import load_data
from dsrf.diagnostics import Diagnosis
from dsrf.diagnostics import diagnose as diagnose_model
from dsrf.errors import InputError
from dsrf.models.files import read_spec
from dsrf.models.model import Model
from dsrf.pipeline import stages
from dsrf.pipeline.datasets import KINDS, open_samples, open_split
from dsrf.pipeline.evaluator import Evaluator
from dsrf.pipeline.run_folder import BASE, Run
from dsrf.pipeline.stages.tune import passes_budget
from dsrf.pipeline.tuning import grid
from dsrf.pipeline.tuning.tuner import Tuning, stored_tuning, tune_model
from dsrf.planning import Changes
from dsrf.planning.resolve import adjust, resolve
from dsrf.report.content import ModelScore

Models = Sequence[str | Path]


def evaluate(run: Run, models: Models = (), settings: Changes | None = None) -> list[ModelScore]:
    """Score `models`, by default the run's newest, at each step count of `eval.nfe`."""
    scores: list[ModelScore] = []
    evaluator_of = cache(lambda space: Evaluator.of(run, settings, space))
    paths = [run.find_model(model) for model in models] or [run.find_model()]
    for path in paths:
        evaluator = evaluator_of(read_spec(path)[0].space)
        if len(paths) == 1 and "eval.nfe" in (settings or {}):
            model = run.load(path)
            for steps in evaluator.config.eval.nfe:
                model.step_count(steps)
        scores += evaluator.scores(path)
    return scores


def evaluate_samples(run: Run, samples: str | Path, settings: Changes | None = None) -> list[ModelScore]:
    """Score the samples in a file or folder against `data.path`, by default the run's data. Their `nfe` is 0."""
    settings = run.with_saved_frame(settings or {})
    if "data.path" in settings:
        found = load_data(samples, typed=True, kind=settings.get("data.kind"))
        size = KINDS[found.kind].fit(found) if found.kind == "images" else None  # The data is read at their size.
        config, data = resolve(None, {"holdout": 0, **settings}, run.device, "paper", size)
        assert data is not None
        space = KINDS[data.kind].fit(data)
        evaluator = Evaluator(run, config, open_split(config, space, data))
    elif run.config_path.exists():
        space = read_spec(run.find_model(BASE))[0].space
        evaluator = Evaluator.of(run, settings, space)
    else:
        raise InputError("Samples are scored against data. Give --data PATH, or the --run that has it.")
    rows = open_samples(samples, space)
    scores = evaluator.scorer.score(map(evaluator.scorer.embed, rows.batches(256)))
    return [ModelScore(Path(samples).name, 0, **asdict(score)) for score in scores]


def tune(run: Run, model: str | Path | None = None, settings: Changes | None = None) -> Tuning:
    """Rank pair generators for `model`, by default the run's newest, by the scores of their endpoints."""
    path = run.find_model(model, velocity=True)
    parent = run.load(path)
    evaluator = Evaluator.of(run, settings, parent.spec.space)
    main = stages.Context(run, evaluator.config, evaluator, models=[] if evaluator.config.network else [path])
    stages.planned(main)
    return tune_model(evaluator, evaluator.config, parent, path.stem, passes_budget(main))


def ablate(run: Run, model: str | Path | None = None, settings: Changes | None = None) -> list[ModelScore]:
    """Carry each generator of the tuning grid through one round of reflow, as a comparison arm, and score it.

    If `tune` has chosen a generator for this model, that one is among them.
    """
    path = run.find_model(model, velocity=True)
    spec, checksum = read_spec(path)
    shape = spec.space.shape
    evaluator, scores = Evaluator.of(run, settings, spec.space), []
    methods = grid.ablations(evaluator.config, shape)
    if (tuning := stored_tuning(run, path.stem, checksum)) and tuning.choice not in methods:
        methods.append(tuning.choice)
    for method in methods:
        config = adjust(evaluator.config, {"pairs": method.table(), "reflow.rounds": 1}, shape)
        context = stages.Context(run, config, evaluator, re.sub(r"[ =]", "-", method.label), [path])
        for stage in (stages.MakePairs(context, borrow=True), stages.Reflow(context)):
            stage.run()
        scores += [dataclasses.replace(score, model=method.label) for score in evaluator.scores(context.models[-1])]
    return scores


def diagnose(run: Run, models: Models = (), count: int | None = None, seed: int = 0) -> dict[str, Diagnosis]:
    """Diagnose `models`, by default the run's newest velocity, on `count` paths each."""
    paths = [run.find_model(model) for model in models] or [run.find_model(velocity=True)]

    def of(model: Model) -> Diagnosis:
        wanted = Evaluator.of(run, None, model.spec.space).wanted(model.spec) if model.spec.condition else ()
        return diagnose_model(model, seed, count, wanted)

    return workers.on_leader(lambda: {path.stem: of(run.load(path)) for path in paths})
