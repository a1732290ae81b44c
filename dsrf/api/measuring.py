"""The public functions that measure models: scores, the report, tuning and diagnosis."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

from dsrf import workers
from dsrf.data import Dataset, load_data
from dsrf.data.samples import holds_raw_values, open_pictures
from dsrf.diagnostics import Diagnosis
from dsrf.diagnostics import diagnose as diagnose_model
from dsrf.errors import InputError
from dsrf.kinds import KINDS
from dsrf.models.files import read_spec
from dsrf.models.model import Model
from dsrf.models.spaces import Space
from dsrf.pipeline.datasets import Split, open_samples
from dsrf.pipeline.evaluator import Evaluator
from dsrf.pipeline.job import Job
from dsrf.pipeline.reporting import Report, report_on
from dsrf.pipeline.run_folder import Run
from dsrf.pipeline.runner import run_steps
from dsrf.pipeline.stages.tune import passes_budget
from dsrf.pipeline.stored_plan import with_saved_frame
from dsrf.pipeline.tuning import grid
from dsrf.pipeline.tuning.tuner import Tuning, stored_tuning, tune_model
from dsrf.planning.layers import Changes
from dsrf.planning.plan import Plan
from dsrf.planning.planner import make_plan
from dsrf.planning.recipe import BASE, Step, round_name
from dsrf.progress import reporting_to
from dsrf.report.content import ModelScore

Models = Sequence[str | Path]


def evaluate(run: Run, models: Models = (), settings: Changes | None = None) -> list[ModelScore]:
    """Score `models`, by default the run's newest, at each step count of `eval.nfe`."""
    scores, evaluators = list[ModelScore](), dict[Space, Evaluator]()
    paths = [run.find_model(model) for model in models] or [run.find_model()]
    for path in paths:
        spec = read_spec(path)[0]
        if spec.space not in evaluators:
            evaluators[spec.space] = Job.within(run, spec, settings).for_scores().evaluator
        evaluator = evaluators[spec.space]
        if len(paths) == 1 and "eval.nfe" in (settings or {}):
            model = run.load(path)
            for steps in evaluator.config.eval.nfe:
                model.step_count(steps)
        scores += evaluator.scores(path)
    return scores + evaluator.controls()


def evaluate_samples(run: Run, samples: str | Path, settings: Changes | None = None) -> list[ModelScore]:
    """Score the samples in a file or folder against `data.path`, by default the run's data. Their `nfe` is 0."""
    settings = with_saved_frame(settings)
    if "data.path" in settings:
        plan, data = _read_like(samples, settings, run.device.type)
        space = KINDS[data.kind].fit(data)
        evaluator = Evaluator(run, plan.config, Split.of(data, plan.config.holdout * ("holdout" in plan.named)))
    elif run.config_path.exists():
        spec = read_spec(run.find_model(BASE))[0]
        space, evaluator = spec.space, Job.within(run, spec, settings).for_scores().evaluator
    else:
        raise InputError("Samples are scored against data. Give --data PATH, or the --run that has it.")
    rows = open_samples(samples, space, evaluator.config.data.pixel_range)
    scores = evaluator.scorer.score(map(evaluator.scorer.embed, rows.batches(256)))
    return [ModelScore(Path(samples).name, 0, **asdict(score)) for score in scores]


def _read_like(samples: str | Path, settings: Changes, device: str) -> tuple[Plan, Dataset]:
    """The data that `settings` name. Pictures are read at the size of the samples."""
    with reporting_to(None):
        if holds_raw_values(samples):
            plan, data = make_plan(None, settings, device)
            found = open_pictures(samples, plan.config.data.pixel_range) if data and data.kind == "images" else None
        else:
            found = load_data(samples, typed=True, kind=settings.get("data.kind"))
    if found and found.kind == "images":
        height, width, _ = found.row_shape
        # Long pictures shrink to the area of a square, and others that are not square keep their size.
        cap = math.ceil(math.sqrt(height * width)) if max(height, width) > 2 * min(height, width) else None
        settings = {**settings, "data.size": height if height == width else None, "data.max_size": cap}
    plan, data = make_plan(None, settings, device)
    assert data is not None
    return plan, data


def make_report(run: Run, settings: Changes | None = None) -> Report:
    """Write the run's HTML page, scoring whichever of its models have no scores yet."""
    final, models = run.find_model(), list(map(run.model_path, run.ledger.arms("models")))
    return report_on(Job.within(run, read_spec(final)[0], settings).for_scores(), models, final)


def tune(run: Run, model: str | Path | None = None, settings: Changes | None = None) -> Tuning:
    """Rank pair generators for `model`, by default the run's newest, by the scores of their endpoints."""
    parent = run.load(path := run.find_model(model, velocity=True))
    job = Job.within(run, parent.spec, settings)
    return tune_model(job.evaluator, job.config(), parent, path.stem, passes_budget(job))


def ablate(run: Run, model: str | Path | None = None, settings: Changes | None = None) -> list[ModelScore]:
    """Carry each generator of the tuning grid through one round of reflow, as a comparison arm, and score it.

    If `tune` has chosen a generator for this model, that one is among them.
    """
    spec, checksum = read_spec(path := run.find_model(model, velocity=True))
    job, scores = Job.within(run, spec, settings), []
    methods = grid.ablations(job.config(), spec.space.shape)
    if (tuning := stored_tuning(run, path.stem, checksum)) and tuning.choice not in methods:
        methods.append(tuning.choice)
    for method in methods:
        name = round_name(spec.reflow_rounds, arm := method.slug)
        steps = [Step("pairs", name, str(path), arm=arm), Step("reflow", name, str(path), name, arm)]
        run_steps(job.changed({"pairs": method.table()}), steps)
        scores += [replace(score, model=method.label) for score in job.evaluator.scores(run.model_path(name))]
    return scores


def diagnose(run: Run, models: Models = (), count: int | None = None, seed: int = 0) -> dict[str, Diagnosis]:
    """Diagnose `models`, by default the run's newest velocity, on `count` paths each."""
    paths = [run.find_model(model) for model in models] or [run.find_model(velocity=True)]

    def of(model: Model) -> Diagnosis:
        (job := Job.within(run, model.spec)).warn_of_changed_data()
        return diagnose_model(model, seed, count, job.feed(model.spec))

    return workers.on_leader(lambda: {path.stem: of(run.load(path)) for path in paths})
