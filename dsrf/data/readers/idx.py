"""IDX files, the format of MNIST and its kin: one file, or a folder of them with their labels."""

import re
import struct

import numpy as np

from dsrf.data.arrays import read_array
from dsrf.data.files import File, Location
from dsrf.data.mapping import map_array
from dsrf.data.reading import Reading, unused
from dsrf.data.settings import DataSettings
from dsrf.errors import InputError

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


def read(source: Location, settings: DataSettings) -> Reading | None:
    files = [file for file in source.files if _is_idx(source.head(file))]
    if not files:
        return None
    file = _choose(source, files, settings)
    label_name = re.sub(r"images(.)idx\d", r"labels\1idx1", _key(file))
    label_file = next((other for other in files if _key(other) == label_name != _key(file)), None)
    labels = _map(source, label_file) if label_file else _labels_beside(source, file, label_name)
    if labels is not None and labels.ndim != 1:
        raise InputError(f"The labels of {source.origin(file)} have shape {labels.shape}. Fix or remove their file.")
    skipped = unused(source, (file, label_file), file.name)
    return read_array(Reading("IDX", skipped=skipped), _map(source, file), labels, settings, source.origin(file))


def _is_idx(head: bytes) -> bool:
    return len(head) >= 4 and head[:2] == b"\0\0" and head[2] in _TYPES and 1 <= head[3] <= 4


def _key(file: File) -> str:
    return file.name.removesuffix(".gz")


def _choose(source: Location, files: list[File], settings: DataSettings) -> File:
    """The training images. torchvision keeps each file both packed and unpacked, and the two count as one."""
    by_key = {_key(file): file for file in reversed(files)}
    keys = sorted(key for key, file in by_key.items() if source.head(file)[3] > 1)
    if not keys and "labels" in files[0].base:
        raise InputError(f"{source.origin(files[0])} holds only labels. Give --data the file of images or its folder.")
    keys = keys or sorted(by_key)
    if settings.array:
        chosen = [key for key in keys if settings.array.removesuffix(".gz") in key]
    else:
        chosen = [key for key in keys if "train" in key.lower()] or keys
    if len(chosen) != 1:
        raise InputError(
            f"Cannot tell which IDX file of {source.path} to read: {', '.join(keys)}. "
            f"Choose one with --set data.array={keys[0]}."
        )
    return by_key[chosen[0]]


def _labels_beside(source: Location, file: File, name: str) -> np.ndarray | None:
    if name == _key(file) or source.path.name != file.name:
        return None
    beside = source.neighbour(source.path.resolve().with_name(name + suffix) for suffix in ("", ".gz"))
    return _map(beside, beside.files[0]) if beside else None


def _map(source: Location, file: File) -> np.ndarray:
    with source.open(file) as stream:
        if not _is_idx(magic := stream.read(4)):
            raise ValueError("it does not start as an IDX file does")
        if len(sizes := stream.read(4 * magic[3])) < 4 * magic[3]:
            raise EOFError("it ends inside its header")
    return map_array(source, file, 4 + len(sizes), struct.unpack(f">{magic[3]}I", sizes), np.dtype(_TYPES[magic[2]]))
