"""From a checkpoint or a module to a model that has been seen to run."""

import dataclasses
import hashlib
from pathlib import Path

import pydantic
import torch
from torch import nn

from dsrf.errors import InputError
from dsrf.importing import diffusers_folder, own_network, rectified_flow, torchcfm
from dsrf.importing.checkpoint import Checkpoint
from dsrf.importing.layout import Imported
from dsrf.importing.options import ImportSettings
from dsrf.importing.trial import try_out
from dsrf.models.model import Model
from dsrf.models.networks.factories import call_factory
from dsrf.models.weights import copy_network

_LAYOUTS = (rectified_flow, torchcfm)


def read_checkpoint(path: str | Path, settings: ImportSettings | None = None) -> Model:
    """The flow in a checkpoint file or a diffusers folder, on the CPU, frozen and in evaluation mode.

    A factory in `settings` is called without further ado: the user named it, not a file.
    """
    try:
        with torch.random.fork_rng(devices=[]):
            return _finish(_read(Path(path), settings or ImportSettings()))
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
        raise InputError(
            f"{path} resembles a known layout, but its {problem['loc'][0]} cannot be {problem['input']!r}. "
            "Build its network yourself, with --factory MODULE:FUNCTION and --shape."
        ) from None


def wrap_module(module: nn.Module, settings: ImportSettings) -> Model:
    """A copy of a trained `module` as a model, on the CPU, frozen and in evaluation mode.

    Its saved file opens with `load_model(path, module=...)`, or through `settings.factory` if that is given.
    """
    if not isinstance(module, nn.Module):
        raise InputError(f"Reflow retrains the network, so it must be a torch.nn.Module, not {type(module).__name__}.")
    settings.refuse("weights", layout="a module that already has its weights")
    return _finish(own_network.adapt(_copy(module), settings))


def _read(path: Path, settings: ImportSettings) -> Imported:
    if settings.factory:
        settings.space()  # A missing shape should not wait for a large file.
        checkpoint = Checkpoint(path)
        return own_network.adapt(call_factory(settings.factory), settings, checkpoint)
    if diffusers_folder.recognises(path):
        return diffusers_folder.read(path, settings)
    checkpoint = Checkpoint(path)
    for layout in _LAYOUTS:
        if layout.recognises(checkpoint):
            return layout.read(checkpoint, settings)
    raise InputError(
        f"{path} is not in a layout that dsrf knows (Rectified Flow, torchcfm's U-Net, diffusers). Its tensors begin: "
        f"{', '.join(list(checkpoint.tensors)[:4])}. Say how to build its network, with --factory MODULE:FUNCTION "
        "and --shape."
    )


def _finish(imported: Imported) -> Model:
    record = {"stage": "import", "layout": imported.layout}
    if imported.file:
        with imported.file.open("rb") as file:
            checksum = hashlib.file_digest(file, "sha256").hexdigest()
        record |= {"checkpoint": imported.file.name, "checkpoint_sha256": checksum, "weights": imported.key}
    model = Model(dataclasses.replace(imported.spec, lineage=(record,)), _copy(imported.network))
    try_out(model.eval().requires_grad_(False))
    return model


def _copy(module: nn.Module) -> nn.Module:
    try:
        return copy_network(module)
    except Exception as error:
        raise InputError(
            f"Training keeps an averaged copy of the network, but copy.deepcopy raised {error!r}. "
            "Remove from the module what cannot be copied."
        ) from error
