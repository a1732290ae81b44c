"""Folders that diffusers saves: a `UNet2DModel` or a DiT alone, or a pipeline or training checkpoint that holds one."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from dsrf.errors import InputError
from dsrf.importing import folders
from dsrf.importing.autoencoder import open_autoencoder
from dsrf.importing.checkpoint import Checkpoint
from dsrf.importing.imported import Imported, numbered_classes
from dsrf.importing.inputs import Inputs, with_conventions
from dsrf.importing.options import OWN_CALL, ImportSettings
from dsrf.importing.schedulers import Scheduler, flow_time, read_diffusion
from dsrf.importing.unpickling import read_json
from dsrf.models.inputs import class_input
from dsrf.models.networks import Diffusers
from dsrf.models.networks.external import DIT
from dsrf.models.spaces import Array, Latents, Space
from dsrf.models.spec import ModelSpec
from dsrf.models.weights import load_weights
from dsrf.progress import note

_DIT_GUIDANCE = 4.0  # The default of diffusers' DiTPipeline.
_UNSHIFTED_PIPELINES = ("DiTPipeline", "LDMPipeline")  # They ignore their autoencoder's shift_factor.


def recognises(path: Path) -> bool:
    return path.is_dir() or (path.name in folders.WEIGHTS and path.with_name("config.json").is_file())


def read(path: Path, settings: ImportSettings) -> Imported:
    settings.refuse(*OWN_CALL, "heads", layout="a diffusers folder")
    if path.is_dir():
        folders.require_no_text(path)
    file = path if path.is_file() else folders.find_weights(path, settings.weights)
    (kind, config), pipeline = folders.read_network_config(file.parent), folders.pipeline_of(file.parent)
    space = _space(pipeline, config, kind, settings)
    if kind == DIT:
        settings, inputs = _dit_classes(config, folders.read_index(pipeline), settings)
    else:
        inputs = numbered_classes(_class_count(config, settings))
    inputs, conventions = with_conventions(inputs, settings)
    scheduler = _find_scheduler(file.parent)
    # With no scheduler, it is a flow as diffusers has them.
    stated = scheduler or Scheduler(file, {"_class_name": "FlowMatchEulerDiscreteScheduler"})
    if diffusion := read_diffusion(settings, scheduler if settings.predicts == "noise" else stated):
        spec = Diffusers(config, diffusion=diffusion, conventions=conventions, kind=kind)
        space = replace(space, limits=diffusion.limits) if isinstance(space, Array) else space
    else:
        spec = Diffusers(config, *flow_time(settings, stated), conventions=conventions, kind=kind)
        note(f"Reading the network as a flow, with --time-scale {spec.time_scale:g} --noise-at {spec.noise_at}.")
    network = spec.build(space.shape, inputs)
    checkpoint = Checkpoint(file)
    checkpoint.adopt_names(list(network.inner.state_dict()))
    load_weights(network.inner, checkpoint.tensors, "Use the config.json that was saved with these weights.")
    model_spec = ModelSpec(spec, space, inputs=inputs)
    return Imported("diffusers", model_spec, network, checkpoint, file.parent.name, scheduler)


def _space(pipeline: Path, config: dict[str, Any], kind: str, settings: ImportSettings) -> Space:
    size, part = config.get("sample_size"), folders.autoencoder_part(pipeline)
    height_width, channels = (size, size) if isinstance(size, int) else size and tuple(size), config.get("in_channels")
    if not (part or settings.autoencoder):
        return settings.images(channels or (4 if kind == DIT else 3), height_width)
    shape = settings.shape or (height_width and (channels or 3, *height_width))
    dims = replace(settings, shape=shape).images(channels or 3, None).shape
    if settings.autoencoder:
        return Latents.decoded_by(open_autoencoder(settings.autoencoder, settings.range), dims)
    settings.refuse("range", layout="a pipeline that has its own autoencoder")
    shifts = folders.read_index(pipeline).get("_class_name") not in _UNSHIFTED_PIPELINES
    space = Latents.decoded_by(open_autoencoder(str(pipeline / str(part)), shifts=shifts), dims)
    note(f"Its {part} decodes latents of shape {dims} into pictures of {space.row_shape[0]} x {space.row_shape[1]}.")
    return space


def _dit_classes(
    config: dict[str, Any], index: dict[str, Any], settings: ImportSettings
) -> tuple[ImportSettings, Inputs]:
    """The row after the last class means "no class". A class has the first of its names, if that tells it apart."""
    settings.refuse("classes", layout="a DiT, whose config gives its classes")
    count, labels = config.get("num_embeds_ada_norm", 1000), index.get("id2label") or {}
    firsts = [str(labels.get(str(number), number)).partition(",")[0].strip() for number in range(count)]
    names = [name if firsts.count(name) == 1 else str(number) for number, name in enumerate(firsts)]
    if settings.guidance is None:
        note(f"It samples with guidance {_DIT_GUIDANCE:g}, as its pipeline does by default. --guidance sets another.")
        settings = replace(settings, guidance=_DIT_GUIDANCE)
    return replace(settings, null=settings.null or {"": float(count)}), class_input(names)


def _find_scheduler(folder: Path) -> Scheduler | None:
    """Early pipelines keep all of their files in one folder."""
    for place in (folder, folders.pipeline_of(folder) / "scheduler"):
        if (file := place / "scheduler_config.json").is_file():
            return Scheduler(file, {"clip_sample": True} | read_json(file))  # As its pipeline would fill it in.
    return None


def _class_count(config: dict[str, Any], settings: ImportSettings) -> int:
    embedding, rows = config.get("class_embed_type"), config.get("num_class_embeds")
    if embedding == "timestep":
        if settings.classes is None:
            raise InputError("This UNet2DModel takes class labels, but does not say how many. Give --classes N.")
        return settings.classes
    if embedding:
        raise InputError(
            f"This UNet2DModel takes a vector for a class (class_embed_type {embedding}). "
            "Import it with a --factory that builds it, and name its arguments in --call."
        )
    if not rows:
        settings.refuse("classes", layout="a UNet2DModel that takes no class labels")
        return 0
    if (settings.classes or 0) > rows:
        raise InputError(f"This UNet2DModel has {rows} class labels, so --classes cannot be {settings.classes}.")
    is_last_null = settings.null.get("", settings.null.get("label")) == rows - 1
    return settings.classes or rows - is_last_null
