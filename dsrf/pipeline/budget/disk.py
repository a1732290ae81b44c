"""The room for a run's pairs on its disk. They are its only large files, and come after hours of training."""

import math
import shutil

from dsrf import workers
from dsrf.errors import InputError
from dsrf.pipeline.budget.costs import MAX_PAIR_GROWTH
from dsrf.pipeline.job import Job
from dsrf.pipeline.run_folder import Run
from dsrf.pipeline.stages import stage_of

_SHARE_FOR_PAIRS = 0.8


def max_pairs(run: Run, pair_bytes: int) -> float:
    """The most that sizing may plan for."""
    return _SHARE_FOR_PAIRS * _free_bytes(run) / (MAX_PAIR_GROWTH * pair_bytes) if pair_bytes else math.inf


def require_room(job: Job) -> None:
    model = job.stand_in()
    needed = workers.on_leader(lambda: sum(stage_of(job, step).disk_needed(model) for step in job.plan.steps))
    if needed > (free := _free_bytes(job.run)):
        raise InputError(
            f"The pairs need {needed / 1e9:.2g} GB, and the disk of {job.run.folder} has {free / 1e9:.2g} GB free. "
            "Make room, put --run on another disk, or lower pairs.count."
        )


def _free_bytes(run: Run) -> int:
    folder = run.folder.absolute()
    existing = next(one for one in (folder, *folder.parents) if one.exists())
    return workers.on_leader(lambda: shutil.disk_usage(existing).free)
