"""Getting a feature network's weights, from a file or a download, without running any code that they hold."""

import hashlib
import importlib
import pickle
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import safetensors.torch
import torch
from torch import Tensor

from dsrf.errors import DsrfError, InputError
from dsrf.progress import note
from dsrf.store.pickles import load_without_code

Weights = dict[str, Tensor]

_DINOV2_NAMES = {
    "embeddings.cls_token": "cls_token",
    "embeddings.position_embeddings": "pos_embed",
    "embeddings.patch_embeddings.projection": "patch_embed.proj",
    "encoder.layer": "blocks",
    "attention.attention.query": "attn.qkv",
    "attention.output.dense": "attn.proj",
    "layer_scale": "ls",
    "lambda1": "gamma",
    "layernorm": "norm",
}


def require(module: str) -> ModuleType:
    package = module.partition(".")[0].replace("_", "-")
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"These features need {package}, which cannot be imported ({error}). "
            f"Run `pip install {package}`, or use --features pixels."
        ) from error


@contextmanager
def explained(features: str, weights: str | None, remedy: str | None = None) -> Iterator[None]:
    """Give a remedy for whatever goes wrong in loading: each hub client and each network has errors of its own."""
    try:
        yield
    except DsrfError:
        raise
    except Exception as error:
        cause = textwrap.shorten(f"{type(error).__name__}: {error}", 240)
        if remedy:
            raise InputError(f"The weights of {features} could not be loaded ({cause}). {remedy}") from error
        if weights is not None:
            raise InputError(
                f"{weights} does not hold weights for --features {features} ({cause}). "
                "Give that network's own file with --set eval.weights=FILE."
            ) from error
        raise InputError(
            f"The weights for --features {features} could not be downloaded ({cause}). Fetch them on another "
            "machine and pass --set eval.weights=FILE, or use --features pixels."
        ) from error


def read_weights(file: str | Path) -> Weights:
    """The tensors of a safetensors file or of a saved state dict, told apart by content."""
    path = Path(file).expanduser()
    if not path.is_file():
        raise InputError(f"There is no weights file {path}. Correct the setting that names it, such as eval.weights.")
    with path.open("rb") as stream:
        if stream.read(9)[8:] == b"{":
            return safetensors.torch.load_file(path)
    try:
        weights = load_without_code(path, "--set eval.weights=NEW")
    except pickle.UnpicklingError:  # Its message advises loading the file unsafely.
        weights = None
    if not weights or not isinstance(weights, dict) or not all(isinstance(item, Tensor) for item in weights.values()):
        raise ValueError("it is not a plain state dict of tensors")
    return weights


def download(url: str) -> Weights:
    """The weights at `url`, kept in PyTorch's own cache. The file's name ends with the start of its SHA-256."""
    path = Path(torch.hub.get_dir()) / "checkpoints" / url.rpartition("/")[2]
    checksum = path.stem.rpartition("-")[2]
    # A copy that another tool left cut off is fetched again.
    if not (path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest().startswith(checksum)):
        note(f"Downloading {url}")
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.hub.download_url_to_file(url, str(path), hash_prefix=checksum, progress=False)
    return read_weights(path)


def dinov2_for_timm(weights: Weights) -> Weights:
    """DINOv2's weights under timm's names, if they have Hugging Face's. timm reads the other layouts itself."""
    renamed = {}
    for key, value in weights.items():
        if key == "embeddings.mask_token" or ".key." in key or ".value." in key:
            continue
        if ".query." in key:
            value = torch.cat([weights[key.replace("query", part)] for part in ("query", "key", "value")])
        for old, new in _DINOV2_NAMES.items():
            key = key.replace(old, new)
        renamed[key] = value
    return renamed
