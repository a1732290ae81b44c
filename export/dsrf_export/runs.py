"""Exporting from a run folder."""

from pathlib import Path

import numpy as np
import torch

from dsrf.errors import InputError
from dsrf.models.model import Model
from dsrf.pipeline.job import Job
from dsrf.pipeline.run_folder import Run
from dsrf.schema.feeds import Feed
from dsrf_export.checks import Score
from dsrf_export.exporter import ExportReport, export_onnx


def export_run(
    run: Run,
    model: str | Path | None = None,
    out: str | Path | None = None,
    steps: int | None = None,
    velocity: bool = False,
    precision: str = "fp32",
    noise: str = "input",
    autoencoder: str | None = None,
) -> ExportReport:
    """Export a run's model, by default its newest. A lower precision is scored against the run's data.

    The default file is the run's `generator.onnx`, with any other form added to its name: `generator-4steps-int8.onnx`.
    """
    flow = run.load(run.find_model(model, velocity=velocity))
    if out is None:
        form = ["velocity"] if velocity else [f"{steps}steps"] * (flow.step_count(steps) != flow.step_count(None))
        form += (
            [precision] * (precision != "fp32")
            + ["noise-inside"] * (noise == "inside")
            + ["other-decoder"] * bool(autoencoder)
        )
        out = run.export_path.with_stem("-".join([run.export_path.stem, *form]))
    (job := Job.within(run, flow.spec)).warn_of_changed_data()
    score, feed = (None, None) if precision == "fp32" else (_data_score(job, flow), _real_inputs(job, flow))
    return export_onnx(flow, out, steps, velocity, precision, run.overwrite, score, noise, autoencoder, feed)


def _real_inputs(job: Job, model: Model) -> Feed | None:
    try:
        return job.evaluator.without_held_out().feed(model.spec) if model.spec.needs_rows else None
    except InputError:  # The export does without, and says so.
        return None


def _data_score(job: Job, model: Model) -> Score | None:
    if model.spec.needs_rows or not job.split:  # Samples for a few conditions cannot be set against all the data.
        return None
    evaluator = job.evaluator

    def score(samples: np.ndarray) -> tuple[str, float]:
        primary = evaluator.scorer.score([evaluator.scorer.embed(samples)])[0]
        return primary.metric, primary.value

    has_numbers = model.spec.space.outputs(model.spec.space.decode(torch.zeros(1, *model.shape)))["sample"].numel()
    return score if has_numbers else None
