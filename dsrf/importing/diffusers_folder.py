"""Folders that diffusers saves: a `UNet2DModel` alone, or a pipeline or training checkpoint that holds one."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from dsrf.errors import InputError
from dsrf.importing.checkpoint import Checkpoint
from dsrf.importing.imported import Imported, numbered_classes
from dsrf.importing.inputs import with_conventions
from dsrf.importing.options import OWN_CALL, ImportSettings
from dsrf.importing.schedulers import Scheduler, flow_time, read_diffusion
from dsrf.importing.unpickling import read_json
from dsrf.models.networks import Diffusers
from dsrf.models.spaces import Array
from dsrf.models.spec import ModelSpec
from dsrf.models.weights import load_weights
from dsrf.progress import note

_STEM = "diffusion_pytorch_model"
WEIGHTS = [f"{_STEM}{variant}.{suffix}" for variant in ("", ".fp16", ".bf16") for suffix in ("safetensors", "bin")]
_USE_FACTORY = "Import it with a --factory that builds it, and name its arguments in --call."
_AUTOENCODERS = ("vae", "vqvae", "movq", "vqgan")


def recognises(path: Path) -> bool:
    return path.is_dir() or (path.name in WEIGHTS and path.with_name("config.json").is_file())


def read(path: Path, settings: ImportSettings) -> Imported:
    settings.refuse(*OWN_CALL, "heads", layout="a diffusers folder")
    if path.is_dir():
        require_pixels(path)
    file = path if path.is_file() else find_weights(path, settings.weights)
    config = read_unet_config(file.parent)
    size = config.get("sample_size")
    height_width = (size, size) if isinstance(size, int) else size and tuple(size)
    space = settings.images(config.get("in_channels", 3), height_width)
    inputs, conventions = with_conventions(numbered_classes(_class_count(config, settings)), settings)
    scheduler = _find_scheduler(file.parent)
    # With no scheduler, it is a flow as diffusers has them.
    stated = scheduler or Scheduler(file, {"_class_name": "FlowMatchEulerDiscreteScheduler"})
    if diffusion := read_diffusion(settings, scheduler if settings.predicts == "noise" else stated):
        spec = Diffusers(config, diffusion=diffusion, conventions=conventions)
        space = replace(space, limits=diffusion.limits) if isinstance(space, Array) else space
    else:
        spec = Diffusers(config, *flow_time(settings, stated), conventions=conventions)
        note(f"Reading the network as a flow, with --time-scale {spec.time_scale:g} --noise-at {spec.noise_at}.")
    network = spec.build(space.shape, inputs)
    checkpoint = Checkpoint(file)
    checkpoint.adopt_names(list(network.inner.state_dict()))
    load_weights(network.inner, checkpoint.tensors, "Use the config.json that was saved with these weights.")
    return Imported(
        "diffusers", ModelSpec(spec, space, inputs=inputs), network, checkpoint, file.parent.name, scheduler
    )


def places(choice: str) -> list[str]:
    """The subfolders that may hold the weights that `--weights` asks for, the best first."""
    return {"ema": ["unet_ema", "unet", "."], "raw": ["unet", "."]}.get(choice, [choice])


def find_weights(folder: Path, choice: str) -> Path:
    for place in places(choice):
        for name in WEIGHTS:
            if (file := folder / place / name).is_file():
                return file
    raise InputError(
        f"Found no {WEIGHTS[0]} in {' or '.join(str(folder / place) for place in places(choice))}. "
        "Give a folder that diffusers saved, or a checkpoint file."
    )


def require_pixels(folder: Path) -> None:
    """Stop if `folder` is a pipeline whose network draws an autoencoder's latents."""
    index = folder / "model_index.json"
    parts = read_json(index) if index.is_file() else {}
    for name in _AUTOENCODERS:
        if isinstance(parts.get(name), list) and any(parts[name]):
            raise InputError(
                f"{folder} is a latent pipeline ({parts.get('_class_name')}): its network draws the latents of its "
                f"{name}, and dsrf would take them for pixels. To make a generator of those latents, flatten them in a "
                "module of your own, and import that with --factory and --shape D."
            )


def read_unet_config(folder: Path) -> dict[str, Any]:
    """The settings of the network in `folder`, if it is one that dsrf can use."""
    require_pixels(_pipeline_of(folder))
    config = read_json(folder / "config.json")
    if (kind := config.get("_class_name")) != "UNet2DModel":
        raise InputError(f"{folder} holds a {kind}, and dsrf knows only diffusers' UNet2DModel. {_USE_FACTORY}")
    return {key: value for key, value in config.items() if not key.startswith("_")}


def _pipeline_of(folder: Path) -> Path:
    folder = folder.resolve()
    is_part = folder.name in ("unet", "unet_ema") or (folder.parent / "model_index.json").is_file()
    return folder.parent if is_part else folder


def _find_scheduler(folder: Path) -> Scheduler | None:
    """Early pipelines keep all of their files in one folder."""
    for file in (folder / "scheduler_config.json", _pipeline_of(folder) / "scheduler" / "scheduler_config.json"):
        if file.is_file():
            return Scheduler(file, {"clip_sample": True} | read_json(file))  # As its pipeline would fill it in.
    return None


def _class_count(config: dict[str, Any], settings: ImportSettings) -> int:
    embedding, rows = config.get("class_embed_type"), config.get("num_class_embeds")
    if embedding == "timestep":
        if settings.classes is None:
            raise InputError("This UNet2DModel takes class labels, but does not say how many. Give --classes N.")
        return settings.classes
    if embedding:
        raise InputError(f"This UNet2DModel takes a vector for a class (class_embed_type {embedding}). {_USE_FACTORY}")
    if not rows:
        settings.refuse("classes", layout="a UNet2DModel that takes no class labels")
        return 0
    if (settings.classes or 0) > rows:
        raise InputError(f"This UNet2DModel has {rows} class labels, so --classes cannot be {settings.classes}.")
    is_last_null = settings.null.get("", settings.null.get("label")) == rows - 1
    return settings.classes or rows - is_last_null
