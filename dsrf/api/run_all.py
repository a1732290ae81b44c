"""A whole run: every stage of every arm, then the export and the report."""

import time
from collections.abc import Callable
from pathlib import Path

from dsrf import workers
from dsrf.api.importing import adopt_base
from dsrf.models.files import read_spec
from dsrf.pipeline.plan import plan
from dsrf.pipeline.reporting import Report, report_on
from dsrf.pipeline.results import Results
from dsrf.pipeline.run_folder import Run
from dsrf.pipeline.sizing import sized
from dsrf.planning import Changes
from dsrf.store.locks import sole_writer

Exporter = Callable[..., object]
"""Called as `export(model, path, overwrite=True)`; `dsrf_export.export_onnx` is one."""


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
    started = time.monotonic()
    planned = sized(plan(run, preset, settings, model), started)
    main, *others = planned.arms()
    with sole_writer(run.folder), run.adopting(planned.config):
        if planned.given:
            main.models = [adopt_base(run, run.load(planned.given))]
        for context in (main, *others):
            context.models = context.models or main.models[:1]
            for stage in context.stages:
                stage.run()
        if export:
            _export(run, main.models[-1], export)
        models = [*main.models, *(path for context in others for path in context.models[1:])]
        return report_on(run, planned.evaluator, models, main.models[-1])


def _export(run: Run, path: Path, export: Exporter) -> None:
    def write() -> None:
        export(run.load(path), run.export_path, overwrite=True)

    started = time.monotonic()
    workers.on_leader(write)
    Results(run, "exports", "generator").get({"model": read_spec(path)[1]}, lambda: time.monotonic() - started)
