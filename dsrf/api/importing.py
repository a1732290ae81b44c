"""Making someone's trained flow or diffusion model the base model of a run."""

import dataclasses
from pathlib import Path
from typing import Any

from torch import nn

from dsrf.data import load_data
from dsrf.errors import InputError
from dsrf.importing import (
    ImportSettings,
    check_parity,
    lerobot_folder,
    prediction_warning,
    read_checkpoint,
    time_direction_warning,
    try_elsewhere,
    wrap_module,
)
from dsrf.kinds import KINDS
from dsrf.models.files import checksum_of, read_spec
from dsrf.models.networks import Lerobot
from dsrf.models.spaces import Array, Space
from dsrf.pipeline.job import Job
from dsrf.pipeline.run_folder import Run
from dsrf.pipeline.runner import check_steps, run_steps
from dsrf.planning.config import sections
from dsrf.planning.layers import Changes
from dsrf.planning.recipe import BASE, Step
from dsrf.progress import note, reporting_to, warn
from dsrf.settings import parse


def import_model(run: Run, source: str | Path | nn.Module, settings: Changes | None = None, **options: Any) -> Path:
    """Make a checkpoint, a model on the Hugging Face hub or a trained module the run's base model, and return its file.

    `options` are `factory`, `shape`, `call`, `time_scale`, `noise_at`, `weights`, `heads`, `predicts`, `schedule`,
    `classes`, `revision` and `parity`, as in `dsrf import`. With the setting `data.given`, a network of your own takes
    that condition.
    """
    settings = dict(settings or {})
    policy = not isinstance(source, nn.Module) and lerobot_folder.find(Path(source))
    told = {"as_array": settings.get("data.kind") == "array", "condition": None if policy else _condition(settings)}
    how = parse(ImportSettings, options | told, "the import's options")
    if isinstance(source, nn.Module):
        model, run.module = wrap_module(source, how), source
    else:
        model = read_checkpoint(source, how)
    if how.parity:
        check_parity(model, Path(how.parity))
    elif isinstance(model.spec.network, Lerobot):
        note("The import is not checked against lerobot's own actions. --parity FILE does that.")
    again = run.model_path(BASE).exists() and read_spec(run.model_path(BASE))[1] == checksum_of(model)
    if policy and not again and "data.path" not in settings and (data := lerobot_folder.training_data(policy)):
        note(f"Its dataset is {data}, as its train_config.json says. --data names another.")
        settings["data.path"] = str(data)
    # Repeating an import goes on with the run, and any other starts it afresh.
    job = Job.planned(run, None, settings, model, kept=sections(), afresh=not again)
    if not again:
        try_elsewhere(model)
    check_steps(job, steps := [Step("import", BASE)], model)
    run_steps(job, steps, adopt=True)
    if doubt := prediction_warning(model) or time_direction_warning(model):
        warn(doubt)
    return run.model_path(BASE)


def _condition(settings: Changes) -> Space | None:
    """Conditions reach the network as the data holds them, and images as `(C, H, W)` in [-1, 1]."""
    if not settings.get("data.given"):
        return None
    if not settings.get("data.path"):
        raise InputError("--given names the conditions of the rows of --data. Give that too.")
    reading = {key.removeprefix("data."): value for key, value in settings.items() if key.startswith("data.")}
    with reporting_to(lambda event: None):
        given, *others = load_data(**reading).conditions.values()
    if others:
        raise InputError("An imported network takes one condition. Give --given just that one.")
    if given.kind == "images":
        return KINDS["images"].fit(given)
    if given.schema:
        raise InputError("An imported network's condition is an array or an image. Save this table's as .npy.")
    seen = Array.fit(given.batches(), "first")
    return dataclasses.replace(Array.unscaled(given.row_shape), low=seen.low, high=seen.high)
