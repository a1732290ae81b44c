"""Opening the autoencoder that a user names: a diffusers folder, a name on the hub, or MODULE:FUNCTION."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from dsrf.errors import InputError
from dsrf.importing import hub
from dsrf.importing.checkpoint import Checkpoint
from dsrf.importing.folders import AUTOENCODERS, WEIGHTS
from dsrf.importing.unpickling import read_json
from dsrf.models.autoencoders import FACTORY, KINDS, AutoencoderSpec
from dsrf.models.factories import build_diffusers, call_factory
from dsrf.models.spaces.images import USUAL_RANGE
from dsrf.models.weights import load_weights

_CHOICES = "Give a folder that diffusers saved, OWNER/NAME on the hub, or MODULE:FUNCTION for one of your own."


def is_code(name: str) -> bool:
    return ":" in name and not Path(name).exists() and "/" not in name and "\\" not in name


def open_autoencoder(name: str, pixel_range: tuple[float, float] | None = None, shifts: bool = True) -> AutoencoderSpec:
    """`pixel_range` is that of a user's own module. Without `shifts`, its config's shift is ignored."""
    with torch.random.fork_rng(devices=[]):
        if is_code(name):
            module, kind, config, source = call_factory(name, "--autoencoder"), FACTORY, "{}", name
        else:
            folder = _folder(hub.download_autoencoder(name) if hub.is_name(name) else Path(name).expanduser())
            kind, table, module = _read(folder)
            config, source = (
                json.dumps(table, sort_keys=True),
                name if hub.is_name(name) else Path(name).absolute().name,
            )
    scale, shift = _scaling(getattr(module, "config", {}) if type(module).__name__ in KINDS else {}, shifts)
    limits = pixel_range or tuple(getattr(module, "pixel_range", USUAL_RANGE))
    return AutoencoderSpec.of(module, source, kind=kind, config=config, scale=scale, shift=shift, range=limits)


def _folder(path: Path) -> Path:
    if not path.exists():
        raise InputError(f"The autoencoder {path} does not exist. {_CHOICES}")
    places = [path.parent] if path.name in WEIGHTS else [*(path / part for part in AUTOENCODERS), path]
    if not (found := [place for place in places if (place / "config.json").is_file()]):
        raise InputError(f"The autoencoder {path} has no config.json. {_CHOICES}")
    return found[0]


def _read(folder: Path) -> tuple[str, dict[str, Any], nn.Module]:
    config = read_json(folder / "config.json")
    if (kind := config.get("_class_name")) not in KINDS:
        raise InputError(
            f"{folder} holds a {kind}, and dsrf's autoencoders are diffusers' {', '.join(KINDS)}. "
            "For another, give --autoencoder MODULE:FUNCTION, which returns a module with encode and decode."
        )
    if not (files := [folder / name for name in WEIGHTS if (folder / name).is_file()]):
        raise InputError(f"The autoencoder {folder} has no {WEIGHTS[0]}. Restore it, or save the autoencoder again.")
    config = {key: value for key, value in config.items() if not key.startswith("_")}
    module, checkpoint = build_diffusers(kind, config), Checkpoint(files[0])
    checkpoint.adopt_names(list(module.state_dict()))
    load_weights(module, checkpoint.tensors, "Use the config.json that was saved with this autoencoder's weights.")
    return kind, config, module


def _scaling(config: Any, shifts: bool) -> tuple[tuple[float, ...], tuple[float, ...]]:
    scale, shift = np.array([config.get("scaling_factor") or 1.0]), [config.get("shift_factor") or 0.0]
    if not shifts:
        return tuple(scale.tolist()), (0.0,)
    if config.get("latents_mean") and config.get("latents_std"):
        scale, shift = scale / np.array(config["latents_std"]), config["latents_mean"]
    return tuple(scale.tolist()), tuple(map(float, shift))
