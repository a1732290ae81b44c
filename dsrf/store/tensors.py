"""safetensors files that carry their description and their own checksum."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from dsrf.errors import InputError
from dsrf.settings import Record
from dsrf.store.atomic import write_bytes
from dsrf.store.formats import DamagedFileError, Format

# One key, because safetensors orders several at random and equal files should have equal bytes.
_METADATA_KEY = "dsrf"


def digest(tensors: Mapping[str, Tensor], description: Record) -> str:
    """The SHA-256 of a description and of each tensor's name, type, shape and bytes."""
    sha = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        sha.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        sha.update(tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().data)
    return sha.hexdigest()


def write_tensors(path: Path, form: Format, tensors: Mapping[str, Tensor], description: Record) -> str:
    """Write one file atomically, and return its checksum."""
    # Copies, because safetensors refuses tied weights and channels-last strides.
    plain = {
        name: tensor.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)
        for name, tensor in tensors.items()
    }
    checksum = digest(plain, description)
    metadata = {_METADATA_KEY: json.dumps(form.stamp({**description, "sha256": checksum}))}
    write_bytes(path, safetensors.torch.save(plain, metadata))
    return checksum


def read_description(path: Path, form: Format) -> Record:
    """The file's description, with its checksum under "sha256". Reads the header alone, and verifies nothing."""
    if not path.is_file():
        raise DamagedFileError(path, "it is missing")
    try:
        with safetensors.safe_open(path, "pt") as file:
            text = (file.metadata() or {}).get(_METADATA_KEY)
        content = None if text is None else json.loads(text)
    except (safetensors.SafetensorError, ValueError) as error:
        raise DamagedFileError(path, f"it is cut off, or not a safetensors file ({error})") from None
    if content is None:
        raise InputError(f"{path} was not written by dsrf. To use another tool's weights, run `dsrf import {path}`.")
    return form.check(content, path)


def read_tensors(path: Path, form: Format) -> tuple[dict[str, Tensor], Record]:
    """The file's tensors and description, verified against its checksum."""
    description = read_description(path, form)
    tensors = safetensors.torch.load_file(path)
    covered = {key: value for key, value in description.items() if key != "sha256"}
    if digest(tensors, covered) != description.get("sha256"):
        raise DamagedFileError(path, "its checksum does not match")
    return tensors, description


def is_foreign(path: Path) -> bool:
    """Whether this is a sound safetensors file that another program wrote."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            return _METADATA_KEY not in (file.metadata() or {})
    except safetensors.SafetensorError:
        return False
