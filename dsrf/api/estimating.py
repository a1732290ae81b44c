"""The dry run: what a run will cost, from a few timed steps of each stage. Nothing is written to the run folder."""

import sys
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import torch

from dsrf.pipeline.costs import reference_seconds, scoring_seconds
from dsrf.pipeline.plan import Plan, plan
from dsrf.pipeline.run_folder import Run
from dsrf.pipeline.sizing import sized
from dsrf.pipeline.timing import Timer
from dsrf.planning import Changes
from dsrf.planning.files import config_text
from dsrf.progress import Task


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
    caveats: list[str]


def estimate(
    run: Run, preset: str | Path | None = None, settings: Changes | None = None, model: str | Path | None = None
) -> Estimate:
    """Estimate each stage of `run_all` with the same arguments, from the start."""
    started = time.monotonic()
    planned = sized(plan(run, preset, settings, model), started)
    caveats = ["The export and the report are not included; they take a minute or so."]
    if any(arm.config.pairs.solver.adaptive for arm in planned.arms()):
        caveats.append("RK45 is counted as 40 evaluations a row. The true count depends on the trained model.")
    if planned.config.tune.enabled:
        caveats.append("Tuning is counted at its whole budget, and may choose cheaper or dearer pairs than these.")
    return Estimate(config_text(planned.config), time_stages(planned), caveats)


def time_stages(planned: Plan) -> list[StageEstimate]:
    """One row for each stage, with an arm's rounds together, and a last one for the scores."""
    model, timer = planned.stand_in(), Timer(planned.run.device)
    stages = [stage for arm in planned.arms() for stage in arm.stages]
    rounds, rows = Counter(stage.label for stage in stages), []
    with Task("Timing", len(rounds) + 1, "stages") as task:
        for label, stage in {stage.label: stage for stage in stages}.items():
            cost, count = stage.estimate(model, timer), rounds[label]
            rows.append(StageEstimate(label, count * cost.seconds, _peak_memory(timer.device), count * cost.disk))
            task.advance()
        seconds = scoring_seconds(planned, stages, model, timer) + reference_seconds(planned, timer)
        rows.append(StageEstimate("scores", seconds, _peak_memory(timer.device), 0))
        task.advance()
    return rows


def _peak_memory(device: torch.device) -> int:
    if device.type == "cuda":
        peak = torch.cuda.max_memory_allocated(device)
        torch.cuda.reset_peak_memory_stats(device)
        return peak
    import resource  # Absent on Windows, where the rest of this module can still be imported.

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
