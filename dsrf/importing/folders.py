"""Where diffusers keeps the parts of a pipeline."""

from pathlib import Path
from typing import Any

from dsrf.errors import InputError
from dsrf.importing.unpickling import read_json

_STEM = "diffusion_pytorch_model"
WEIGHTS = [f"{_STEM}{variant}.{suffix}" for variant in ("", ".fp16", ".bf16") for suffix in ("safetensors", "bin")]
AUTOENCODERS = ("vae", "vqvae", "movq", "vqgan")

_NETWORKS = ("unet", "unet_ema", "transformer")


def places(choice: str) -> list[str]:
    """The subfolders that may hold the weights that `--weights` asks for, the best first."""
    raw = ["unet", "transformer", "."]
    return {"ema": ["unet_ema", *raw], "raw": raw}.get(choice, [choice])


def find_weights(folder: Path, choice: str) -> Path:
    for place in places(choice):
        for name in WEIGHTS:
            if (file := folder / place / name).is_file():
                return file
    raise InputError(
        f"Found no {WEIGHTS[0]} in {' or '.join(str(folder / place) for place in places(choice))}. "
        "Give a folder that diffusers saved, or a checkpoint file."
    )


def pipeline_of(folder: Path) -> Path:
    """The folder of the pipeline that `folder` is a part of, or else itself."""
    folder = folder.resolve()
    return folder.parent if folder.name in _NETWORKS or (folder.parent / "model_index.json").is_file() else folder


def read_index(pipeline: Path) -> dict[str, Any]:
    return read_json(index) if (index := pipeline / "model_index.json").is_file() else {}


def autoencoder_part(pipeline: Path) -> str | None:
    """The subfolder of a latent pipeline's autoencoder."""
    index = read_index(pipeline)
    return next((name for name in AUTOENCODERS if isinstance(index.get(name), list) and any(index[name])), None)


def require_no_text(pipeline: Path) -> None:
    index = read_index(pipeline)
    if any(name.startswith(("text_encoder", "bert")) and part and any(part) for name, part in index.items()):
        raise InputError(
            f"{pipeline} is a {index.get('_class_name')}, and dsrf runs no text encoder. Compute the embeddings "
            "yourself, and let them in as a named input: import its network with --factory, --call x,t,text, "
            "--given FILE and --autoencoder."
        )


def read_network_config(folder: Path) -> tuple[str, dict[str, Any]]:
    """The class and the settings of the network in `folder`, if it is one that dsrf can use."""
    require_no_text(pipeline_of(folder))
    config = read_json(folder / "config.json")
    kind = config.get("_class_name")
    if (kind, config.get("norm_type")) == ("Transformer2DModel", "ada_norm_zero"):  # DiT, as it was first saved.
        kind = "DiTTransformer2DModel"
    if kind not in ("UNet2DModel", "DiTTransformer2DModel"):
        raise InputError(
            f"{folder} holds a {kind}, and dsrf knows only diffusers' UNet2DModel and DiTTransformer2DModel. "
            "Import it with a --factory that builds it, and name its arguments in --call."
        )
    return kind, {key: value for key, value in config.items() if not key.startswith("_")}
