"""Making someone's trained flow or diffusion model the base model of a run."""

import dataclasses
from pathlib import Path
from typing import Any

from torch import nn

from dsrf import workers
from dsrf.data import Dataset, load_data, open_data
from dsrf.data.given import Source, split_given
from dsrf.errors import InputError
from dsrf.importing import ImportSettings, check_import, lerobot_folder, read_source, try_elsewhere
from dsrf.importing.earlier import as_first_read
from dsrf.importing.options import split_shapes
from dsrf.importing.owner_keys import OwnerKeys
from dsrf.kinds import KINDS
from dsrf.models.files import checksum_of, read_spec
from dsrf.models.model import Model
from dsrf.models.networks.adapter import Adapter
from dsrf.models.networks.calling import named_inputs
from dsrf.models.spaces import Array, Space
from dsrf.pipeline.job import Job
from dsrf.pipeline.run_folder import Run
from dsrf.pipeline.runner import check_steps, run_steps
from dsrf.planning.config import sections
from dsrf.planning.layers import Changes
from dsrf.planning.recipe import BASE, Step
from dsrf.progress import note, reporting_to, warn
from dsrf.settings import Record, parse


def import_model(run: Run, source: str | Path | nn.Module, settings: Changes | None = None, **options: Any) -> Path:
    """Make a checkpoint, a model on the Hugging Face hub or a trained module the run's base model, and return its file.

    `options` are the flags of `dsrf import`, such as `factory`, `shape`, `call`, `given`, `mask` and `parity`, which
    may also be a function.
    """
    settings = dict(settings or {}) | ({"data.given": given} if (given := options.pop("given", None)) else {})
    policy = not isinstance(source, nn.Module) and lerobot_folder.find(Path(source))
    how = _with_settings(parse(ImportSettings, split_shapes(options), "the import's options"), settings, bool(policy))
    imported, model = read_source(source, how)
    if isinstance(source, nn.Module):
        run.module = source
    earlier = _earlier_import(run, model)
    if policy and not earlier and "data.path" not in settings and (data := lerobot_folder.training_data(policy)):
        note(f"Its dataset is {data}, as its train_config.json says. --data names another.")
        settings["data.path"] = str(data)
    # Repeating an import goes on with the run, and any other starts it afresh.
    job = Job.planned(run, None, settings, earlier or model, kept=sections(), afresh=not earlier)
    check_steps(job, steps := [Step("import", BASE)], model)
    if how.parity or not earlier:
        check_import(model, how, imported.scheduler, job.feed(model.spec) if job.given else None, run.device)
    if not earlier:
        try_elsewhere(model)
    run_steps(job, steps, adopt=True)
    network, checkpoint = model.network, imported.checkpoint
    if isinstance(network, Adapter) and checkpoint and (keys := OwnerKeys.of(network.inner, checkpoint)):
        workers.on_leader(lambda: keys.save(run.owner_keys_path, model.spec.lineage[0]))
    return run.model_path(BASE)


def _earlier_import(run: Run, model: Model) -> Model | None:
    """The run's base model, if this import made it."""
    stored = read_spec(run.model_path(BASE))[1] if run.model_path(BASE).exists() else None
    if stored == checksum_of(model):
        return model
    if stored and not run.overwrite and stored == checksum_of(first := as_first_read(model)):
        warn(
            "This run's base model was imported without its clipping, its pixel range or the true end of its "
            "schedule, and stays so. To import it with those and start again, pass --overwrite."
        )
        return first
    return None


def _with_settings(how: ImportSettings, settings: Record, is_policy: bool) -> ImportSettings:
    """What the run's settings say of the network. The names of arrays in `data.given` gain their file."""
    changes: Record = {"as_array": settings.get("data.kind") == "array"}
    if "data.pixel_range" in settings and not settings.get("data.path") and not how.range:
        changes["range"] = settings.pop("data.pixel_range")
    if settings.get("data.given") and not is_policy:
        if how.names_inputs:
            changes["given"] = settings["data.given"] = ",".join(map(str, _files(settings)))
            settings |= _data_array(settings, how)
        else:
            changes["condition"] = _condition(settings)
    return parse(ImportSettings, {**vars(how), **changes}, "the import's options")


def _data_array(settings: Changes, how: ImportSettings) -> Record:
    """Where `--data` also holds the inputs, the one array that is left is the data."""
    if not settings.get("data.path") or "data.array" in settings or not Path(settings["data.path"]).is_file():
        return {}
    arrays, inputs = Source(Path(settings["data.path"]), None).arrays(), {*named_inputs(how.call), how.mask}
    left = [name for name in arrays if name not in inputs | {*(how.observed or ())}]
    return {"data.array": left[0]} if len(left) == 1 < len(arrays) else {}


def _files(settings: Changes) -> list[Source]:
    text, data = settings["data.given"], settings.get("data.path")
    items = split_given(",".join(map(str, text)) if isinstance(text, list | tuple) else str(text), words_are_paths=True)
    if not data and (words := [item for item in items if isinstance(item, str)]):
        raise InputError(f"--given names {words[0]}, and there is no such file. Check the path.")
    return [Source(Path(data or ""), item.strip()) if isinstance(item, str) else item for item in items]


def _condition(settings: Changes) -> Space:
    """A plain call's one condition reaches the network as the file holds it, and images as `(C, H, W)` in [-1, 1]."""
    given, *others = _conditions(settings)
    if others:
        raise InputError("--given names several conditions. Name each one's place in --call, as in x,t,prior,speaker.")
    if given.kind == "images":
        return KINDS["images"].fit(given)
    if given.schema:
        raise InputError("An imported network's condition is an array or an image. Save this table's as .npy.")
    seen = Array.fit(given.batches(), "first")
    return dataclasses.replace(Array.unscaled(given.row_shape), low=seen.low, high=seen.high)


def _conditions(settings: Changes) -> list[Dataset]:
    with reporting_to(lambda event: None):
        if settings.get("data.path"):
            reading = {key.removeprefix("data."): value for key, value in settings.items() if key.startswith("data.")}
            return list(load_data(**reading).conditions.values())
        files = _files(settings)
        if several := [file for file in files if not file.array and len(file.arrays()) > 1]:
            raise InputError(
                f"{several[0].path} holds the arrays {', '.join(several[0].arrays())}. Name the places of those that "
                "the network takes in --call, as in x,t,prior,speaker, or name its one condition as --given FILE:ARRAY."
            )
        return [open_data(dataclasses.replace(file.settings(), typed=False)) for file in files]
