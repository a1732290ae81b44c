"""The whole job: train, tune, make pairs, reflow, score, export and report."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from dsrf import workers
from dsrf.data import Dataset
from dsrf.errors import InputError
from dsrf.metrics.features import load_extractor
from dsrf.models.files import read_spec
from dsrf.models.model import Model, ModelSpec
from dsrf.pairs.maker import PairMaker
from dsrf.pipeline import stages
from dsrf.pipeline.config import Config
from dsrf.pipeline.config_files import read_config_file
from dsrf.pipeline.datasets import Split, base_spec, open_split
from dsrf.pipeline.importing import adopt_base
from dsrf.pipeline.reporting import Report, report_on
from dsrf.pipeline.resolve import Changes, resolve
from dsrf.pipeline.results import Results
from dsrf.pipeline.run import BASE, Run
from dsrf.pipeline.scoring import Judge
from dsrf.pipeline.tuning import grid
from dsrf.pipeline.tuning.tuner import tune_model
from dsrf.progress import note
from dsrf.store.locks import sole_writer
from dsrf.training.precision import autocast_type

Exporter = Callable[..., object]
"""Called as `export(model, path, overwrite=True)`; `dsrf_export.export_onnx` is one."""


@dataclass(frozen=True)
class Plan:
    """A job whose settings have passed every check that can be made before work starts."""

    config: Config
    judge: Judge
    data: Dataset | None
    """The training rows."""
    given: Path | None
    """The base model's file, when it is not to be trained."""
    spec: ModelSpec

    @property
    def arms(self) -> dict[str | None, Config]:
        """The settings of the main line, under None, and of each comparison arm."""
        return {None: self.config} | {
            name: self.config.arm(name, self.spec.space.shape) for name in self.config.compare
        }


def plan(run: Run, preset: str | Path | None, settings: Changes | None, model: str | Path | None) -> Plan:
    settings = settings or {}
    source = run.settings_source(preset, settings)
    base = run.model_path(BASE)
    brought_in = run.config_path.exists() and read_config_file(run.config_path)[0].get("network") == "none"
    given = run.find_model(model or BASE) if model or (brought_in and preset is None) else None
    # A base model that was trained here leaves the run's settings as they are.
    is_foreign = given is not None and (brought_in or given != base)
    shape = read_spec(given)[0].space.shape if given and is_foreign else None
    config, data = resolve(source, settings, run.device, model_shape=shape)
    if given or data is None or config.network is None:
        given = given or run.find_model(BASE)
        spec = read_spec(given)[0]
        split = open_split(config, spec.space.shape, data)
    else:
        split = Split.of(data, config)
        spec = base_spec(split.training, config)
    planned = Plan(config, Judge(run, config, split), split.training if split else None, given, spec)
    _check(run, planned)
    return planned


def run_all(
    run: Run,
    preset: str | Path | None = None,
    settings: Changes | None = None,
    model: str | Path | None = None,
    export: Exporter | None = None,
) -> Report:
    """Do every stage that is not done yet, for the main line and for each comparison arm.

    `model` is a base model to start from, in place of training one. Pass `export=dsrf_export.export_onnx` to end
    with the run's `generator.onnx`.
    """
    planned = plan(run, preset, settings, model)
    arms = planned.arms
    with sole_writer(run.folder), run.adopting(planned.config):
        if planned.given:
            base = adopt_base(run, run.load(planned.given))
        else:
            assert planned.data is not None
            base = stages.train_base(run, planned.config, planned.data)
        if planned.config.tune.enabled:
            tuning = tune_model(planned.judge, run.load(base), BASE)
            note(f"Tuning chose {tuning.choice.label}.")
            arms[None] = tuning.apply(planned.config)
        models = {arm: stages.run_arm(run, config, base, arm) for arm, config in arms.items()}
        final = models[None][-1]
        if export:
            _export(run, final, export)
        return report_on(run, planned.judge, [base, *(path for paths in models.values() for path in paths)], final)


def _export(run: Run, path: Path, export: Exporter) -> None:
    def write() -> None:
        export(run.load(path), run.export_path, overwrite=True)

    started = time.monotonic()
    workers.on_leader(write)
    Results(run, "exports", "generator").get({"model": read_spec(path)[1]}, lambda: time.monotonic() - started)


def _check(run: Run, planned: Plan) -> None:
    """Meet now the refusals that would otherwise come after the base model's training."""
    config, spec = planned.config, planned.spec
    model = run.load(planned.given) if planned.given else Model(spec).to(run.device)
    images = len(model.shape) > 1
    for arm in planned.arms.values():
        PairMaker(model, arm.pairs, arm.seed, planned.data)
        for stage in filter(None, (arm.train, arm.reflow, arm.distill)):
            autocast_type(stage.precision, run.device, images)
        if arm.distill and arm.distill.perceptual:
            if not images:
                raise InputError("distill.perceptual compares images, and this data is points. Set it to none.")
            load_extractor(arm.distill.perceptual, size=arm.distill.perceptual_size)
            planned.judge.refuse_own_features(arm.distill.perceptual)
    if config.tune.enabled:
        grid.solvers(config)
    if planned.data:
        _ = planned.judge.scorer
    else:
        load_extractor(config.eval.features, config.eval.weights, config.eval.size)
