"""From a checkpoint or a module to a model that has been seen to run."""

import dataclasses
import hashlib
from pathlib import Path

import pydantic
import torch
from torch import nn

from dsrf.errors import InputError
from dsrf.importing import diffusers_folder, folders, hub, lerobot_folder, own_network, rectified_flow, torchcfm
from dsrf.importing.checkpoint import Checkpoint
from dsrf.importing.imported import Imported, copy_or_refuse
from dsrf.importing.options import ImportSettings
from dsrf.importing.trial import try_out
from dsrf.models.factories import call_factory
from dsrf.models.model import Model
from dsrf.models.spaces import Images

_LAYOUTS = (rectified_flow, torchcfm)  # Each is known by its MARKS, the names of some of its tensors.


def read_checkpoint(path: str | Path, settings: ImportSettings | None = None) -> Model:
    """The model in a checkpoint file, a diffusers folder or the hub, on the CPU, frozen and in evaluation mode.

    A factory in `settings` is called without further ado: the user named it, not a file.
    """
    return read_source(path, settings or ImportSettings())[1]


def wrap_module(module: nn.Module, settings: ImportSettings) -> Model:
    """A copy of a trained `module` as a model, on the CPU, frozen and in evaluation mode.

    Its saved file opens with `load_model(path, module=...)`, or through `settings.factory` if that is given.
    """
    if not isinstance(module, nn.Module):
        raise InputError(f"Reflow retrains the network, so it must be a torch.nn.Module, not {type(module).__name__}.")
    return read_source(module, settings)[1]


def read_source(path: str | Path | nn.Module, settings: ImportSettings) -> tuple[Imported, Model]:
    """What was read, and its model."""
    if isinstance(path, nn.Module):
        settings.refuse("weights", "revision", layout="a module that already has its weights")
        with torch.random.fork_rng(devices=[]):
            imported = own_network.adapt(copy_or_refuse(path), settings)
            return imported, _finish(imported, path, settings, {})
    origin: dict[str, str] = {}
    if hub.is_name(path):
        path, origin = hub.download(str(path), settings)
    else:
        settings.refuse("revision", layout=f"{path}, which is no name on the Hugging Face hub")
    try:
        with torch.random.fork_rng(devices=[]):
            imported = _read(Path(path), settings)
            return imported, _finish(imported, imported.network, settings, origin)
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
        raise InputError(
            f"{path} resembles a known layout, but its {problem['loc'][0]} cannot be {problem['input']!r}. "
            "Build its network yourself, with --factory MODULE:FUNCTION and --shape."
        ) from None


def _read(path: Path, settings: ImportSettings) -> Imported:
    if settings.factory:
        settings.dims()  # A missing shape should not wait for a large file.
        checkpoint = Checkpoint(folders.find_weights(path, settings.weights) if path.is_dir() else path)
        return own_network.adapt(call_factory(settings.factory), settings, checkpoint)
    if policy := lerobot_folder.find(path):
        return lerobot_folder.read(policy, settings)
    if diffusers_folder.recognises(path):
        return diffusers_folder.read(path, settings)
    checkpoint = Checkpoint(path)
    for layout in _LAYOUTS:
        if stored := checkpoint.first_copy(*layout.MARKS):
            return layout.read(checkpoint, stored, settings)
    raise InputError(
        f"{path} is not in a layout that dsrf knows (Rectified Flow, torchcfm's U-Net, diffusers, lerobot). "
        f"Its tensors begin: {', '.join(list(checkpoint.tensors)[:4])}. Say how to build its network, "
        "with --factory MODULE:FUNCTION and --shape."
    )


def _finish(imported: Imported, original: nn.Module, settings: ImportSettings, origin: dict[str, str]) -> Model:
    if not isinstance(imported.spec.space, Images):
        settings.refuse("stretch", layout="a network that draws no pixels")
    record = {"stage": "import", "layout": imported.layout, **origin}
    if imported.checkpoint:
        with (path := imported.checkpoint.path).open("rb") as file:
            checksum = hashlib.file_digest(file, "sha256").hexdigest()
        record |= {"checkpoint": path.name, "checkpoint_sha256": checksum, "weights": imported.key}
    spec = dataclasses.replace(imported.spec, lineage=(record,), temperature=settings.temperature)
    return try_out(dataclasses.replace(imported, spec=spec), original)
