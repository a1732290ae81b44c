"""Folders that diffusers saves: a `UNet2DModel` alone, or a pipeline or training checkpoint that holds one."""

import json
from pathlib import Path
from typing import Any, Literal

from dsrf.errors import InputError
from dsrf.importing.checkpoint import Checkpoint
from dsrf.importing.layout import Imported
from dsrf.importing.options import ImportSettings
from dsrf.models.model import ModelSpec
from dsrf.models.networks import Diffusers
from dsrf.models.weights import load_weights
from dsrf.progress import note

_STEM = "diffusion_pytorch_model"
_WEIGHTS = [f"{_STEM}{variant}.{suffix}" for variant in ("", ".fp16", ".bf16") for suffix in ("safetensors", "bin")]
_USE_FACTORY = "Wrap it in a module that takes only the time and the state, and import that with --factory."


def recognises(path: Path) -> bool:
    return path.is_dir() or (path.name in _WEIGHTS and path.with_name("config.json").is_file())


def read(path: Path, settings: ImportSettings) -> Imported:
    settings.refuse("call", "heads", layout="a diffusers folder")
    file = path if path.is_file() else _find_weights(path, settings.weights)
    config = _read_config(file.with_name("config.json"))
    _require_plain_unet(config, path)
    size = config.get("sample_size")
    height_width = (size, size) if isinstance(size, int) else size and tuple(size)
    space = settings.images(config.get("in_channels", 3), height_width)
    spec = Diffusers(
        {key: value for key, value in config.items() if not key.startswith("_")}, *_time_convention(file, settings)
    )
    network = spec.build(space.shape, classes=0)
    load_weights(network.inner, Checkpoint(file).tensors, "Use the config.json that was saved with these weights.")
    return Imported("diffusers", ModelSpec(spec, space), network, file, file.parent.name)


def _find_weights(folder: Path, choice: str) -> Path:
    places = {"ema": ["unet_ema", "unet", "."], "raw": ["unet", "."]}.get(choice, [choice])
    for place in places:
        for name in _WEIGHTS:
            if (file := folder / place / name).is_file():
                return file
    raise InputError(
        f"Found no {_WEIGHTS[0]} in {' or '.join(str(folder / place) for place in places)}. "
        "Give a folder that diffusers saved, or a checkpoint file."
    )


def _read_config(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot read {path}: {error}. Restore it, or save the model again.") from None


def _require_plain_unet(config: dict[str, Any], path: Path) -> None:
    if (kind := config.get("_class_name")) != "UNet2DModel":
        raise InputError(f"{path} holds a {kind}, and dsrf knows only diffusers' UNet2DModel. {_USE_FACTORY}")
    if config.get("num_class_embeds") or config.get("class_embed_type"):
        raise InputError(f"The UNet2DModel in {path} needs class labels. {_USE_FACTORY}")


def _time_convention(weights: Path, settings: ImportSettings) -> tuple[float, Literal[0, 1]]:
    """The time's scale and the noise's end: as the user says, or the scheduler, or diffusers' flow matching."""
    beside = weights.parent.resolve()
    file = beside.parent / "scheduler" / "scheduler_config.json"
    scheduler = _read_config(file) if beside.name in ("unet", "unet_ema") and file.is_file() else {}
    kind = scheduler.get("_class_name", "FlowMatch")
    is_flow = kind.startswith("FlowMatch") or scheduler.get("prediction_type") == "flow_prediction"
    if not is_flow and settings.noise_at is None:
        raise InputError(
            f"{file} names {kind}, so this looks like a diffusion model, which does not predict a flow's velocity. "
            "If it was trained by flow matching all the same, state its time with --noise-at and --time-scale."
        )
    scale = settings.time_scale or scheduler.get("num_train_timesteps", 1000)
    usual: Literal[0, 1] = 0 if scheduler.get("invert_sigmas") else 1
    noise_at = usual if settings.noise_at is None else settings.noise_at
    note(f"Reading the network with --time-scale {scale:g} --noise-at {noise_at}.")
    return scale, noise_at
