"""Making someone's trained flow or diffusion model the base model of a run."""

import dataclasses
from pathlib import Path
from typing import Any

from torch import nn

from dsrf import workers
from dsrf.data import load_data
from dsrf.errors import InputError
from dsrf.importing import (
    ImportSettings,
    prediction_warning,
    read_checkpoint,
    time_direction_warning,
    try_elsewhere,
    wrap_module,
)
from dsrf.models.files import read_spec, save_model
from dsrf.models.model import Model
from dsrf.models.spaces import Array, Space
from dsrf.pipeline.datasets import KINDS, open_split
from dsrf.pipeline.run_folder import BASE, Run
from dsrf.planning import Changes
from dsrf.planning.resolve import resolve
from dsrf.progress import reporting_to, warn
from dsrf.settings import parse, to_record
from dsrf.store.conflicts import refuse_changes
from dsrf.store.locks import sole_writer
from dsrf.store.tensors import digest


def import_model(run: Run, source: str | Path | nn.Module, settings: Changes | None = None, **options: Any) -> Path:
    """Make a checkpoint, a model on the Hugging Face hub or a trained module the run's base model, and return its file.

    `options` are `factory`, `shape`, `call`, `time_scale`, `noise_at`, `weights`, `heads`, `predicts`, `schedule`,
    `classes` and `revision`, as in `dsrf import`. With the setting `data.given`, the network takes that condition.
    """
    settings = settings or {}
    told = {"as_array": settings.get("data.kind") == "array", "condition": _condition(settings)}
    how = parse(ImportSettings, options | told, "the import's options")
    if isinstance(source, nn.Module):
        model, run.module = wrap_module(source, how), source
    else:
        model = read_checkpoint(source, how)
    again = _is_base(run, model)
    stored = run.stored_config() if again else None  # Repeating an import keeps the defaults that the run began with.
    recipe = stored.recipe if stored else "paper"
    config, data = resolve(None, settings, run.device, recipe, model.spec.space, stored)
    open_split(config, model.spec.space, data)
    if not again:
        try_elsewhere(model)
    with sole_writer(run.folder), run.adopting(config):
        path = adopt_base(run, model)
    if doubt := prediction_warning(model) or time_direction_warning(model):
        warn(doubt)
    return path


def _condition(settings: Changes) -> Space | None:
    """Conditions reach the network as the data holds them, and images as `(C, H, W)` in [-1, 1]."""
    if not settings.get("data.given"):
        return None
    if not settings.get("data.path"):
        raise InputError("--given names the conditions of the rows of --data. Give that too.")
    reading = {key.removeprefix("data."): value for key, value in settings.items() if key.startswith("data.")}
    with reporting_to(lambda event: None):
        given = load_data(**reading).given
    assert given is not None
    if given.kind == "images":
        return KINDS["images"].fit(given)
    if given.schema:
        raise InputError("An imported network's condition is an array or an image. Save this table's as .npy.")
    seen = Array.fit(given.batches(), "first")
    return dataclasses.replace(Array.unscaled(given.row_shape), low=seen.low, high=seen.high)


def adopt_base(run: Run, model: Model) -> Path:
    """Store `model` as the run's base model, unless that would replace another."""
    path = run.model_path(BASE)

    def store() -> bool:
        if _is_base(run, model):
            return False
        if path.exists() and not run.overwrite:
            refuse_changes(path, ["it holds another model, or this one read with other flags"])
        save_model(model, path)
        return True

    run.record("models", BASE, None, changed=workers.on_leader(store))
    return path


def _is_base(run: Run, model: Model) -> bool:
    path = run.model_path(BASE)
    return path.exists() and read_spec(path)[1] == digest(model.network.state_dict(), {"spec": to_record(model.spec)})
