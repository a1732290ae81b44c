"""A whole run: every step of its plan, or just what they would cost."""

import sys
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import cast

import torch

from dsrf.pipeline.budget.disk import require_room
from dsrf.pipeline.budget.sizing import sized, timed_costs
from dsrf.pipeline.job import Exporter, Job
from dsrf.pipeline.reporting import Report
from dsrf.pipeline.run_folder import Run
from dsrf.pipeline.runner import check_steps, refuse_conflicts, run_steps
from dsrf.pipeline.stored_plan import read_plan
from dsrf.planning.config import BASE_MODEL
from dsrf.planning.files import config_text
from dsrf.planning.layers import Changes
from dsrf.planning.recipe import BASE, Step
from dsrf.progress import warn
from dsrf.store.conflicts import ConflictError

_OVERRUN = 1.25


@dataclass(frozen=True)
class StageEstimate:
    stage: str
    seconds: float
    memory: int
    """Bytes: on CUDA the device's peak, and elsewhere the process's peak up to this stage."""
    disk: int


@dataclass(frozen=True)
class Estimate:
    settings: str
    """The resolved settings, as TOML."""
    stages: list[StageEstimate]
    """One row for each stage, with an arm's rounds together."""
    caveats: list[str]
    plan: tuple[Step, ...] = ()
    origins: dict[str, str] = field(default_factory=dict)
    """Where each setting came from, by its dotted key."""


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
    job = replace(whole_job(run, preset, settings, model), exporter=export)
    require_room(job)
    report = cast(Report, run_steps(job, job.plan.steps, adopt=True)[-1])
    asked, took = job.plan.config.minutes, (time.monotonic() - started) / 60
    if asked and "minutes" in job.plan.named and took > _OVERRUN * asked:
        warn(
            f"This run took {took:.1f} minutes, and not the {asked:g} that it was sized for. Its counts come from a "
            "short timing at the start, which other work on the machine upsets."
        )
    return report


def estimate(
    run: Run, preset: str | Path | None = None, settings: Changes | None = None, model: str | Path | None = None
) -> Estimate:
    """Estimate each stage of `run_all` with the same arguments, from the start. Nothing is written to the run."""
    job, rows = whole_job(run, preset, settings, model), dict[str, StageEstimate]()
    for stage, cost in timed_costs(job):
        row = rows.get(stage.label) or StageEstimate(stage.label, 0, _peak_memory(run.device), 0)
        rows[stage.label] = replace(row, seconds=row.seconds + cost.seconds, disk=row.disk + cost.disk)
    plan, caveats = job.plan, ["The export and the report are counted at a fixed time, which a large network exceeds."]
    if any(job.config(step.arm).pairs.solver.adaptive for step in plan.steps):
        caveats.append("RK45 is counted as 40 evaluations a row. The true count depends on the trained model.")
    if any(step.stage == "tune" for step in plan.steps):
        caveats.append("Tuning is counted at its whole budget, and may choose pairs of another cost than these.")
    try:
        refuse_conflicts(job, plan.steps, read_plan(run))
    except ConflictError as refusal:
        caveats.append(f"In this folder the run would be refused. {refusal}")
    return Estimate(config_text(plan), list(rows.values()), caveats, plan.steps, plan.origins())


def whole_job(run: Run, preset: str | Path | None, settings: Changes | None, model: str | Path | None) -> Job:
    """The job of `run_all`, sized, and with every early check passed."""
    started, stored = time.monotonic(), read_plan(run)
    path = run.find_model(model or BASE) if model or (stored and stored.imported and preset is None) else None
    # A base model keeps the settings that it was trained with here, or the data and conditions of its import.
    is_base = bool(stored and path == run.model_path(BASE))
    is_own = bool(is_base and stored and not stored.imported)
    imported = run.load(path) if path and not is_own else None
    of_import = {"data"} if is_base and "data.path" not in (settings or {}) else set()
    job = Job.planned(run, preset, settings, imported, kept=BASE_MODEL if is_own else of_import)
    idle = sorted(key for key in job.plan.named if key.startswith("reflow.") and key != "reflow.rounds")
    if idle and all(step.stage != "reflow" for step in job.plan.steps):
        warn(f"{idle[0]} has no effect, as this run has no reflow. Distillation has its own, such as distill.lr.")
    check_steps(job, job.plan.steps, job.stand_in())
    return sized(job, started)


def _peak_memory(device: torch.device) -> int:
    if device.type == "cuda":
        peak = torch.cuda.max_memory_allocated(device)
        torch.cuda.reset_peak_memory_stats(device)
        return peak
    import resource  # Absent on Windows, where the rest of this module can still be imported.

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
