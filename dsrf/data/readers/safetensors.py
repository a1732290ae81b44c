"""safetensors files. The library checks them; it can neither map an array nor give NumPy a bfloat16."""

import json
from functools import partial
from pathlib import Path

import numpy as np

from dsrf.data.files import File, Location, explained_read
from dsrf.data.mapping import Stored, checked_size, plain_path, spooled
from dsrf.data.paging import blocks_of
from dsrf.errors import InputError

_LENGTH_BYTES = 8
_BFLOAT = "BF16"
_TYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", _BFLOAT: "<f2", "BOOL": "?"} | {
    f"{letter.upper()}{8 * size}": f"<{letter}{size}" for letter in "iu" for size in (1, 2, 4, 8)
}


def recognises(source: Location, file: File) -> bool:
    """Such a file starts with its header's length, which is far below 4 GiB, and then the header's JSON."""
    return source.head(file)[4 : _LENGTH_BYTES + 1] == b"\0\0\0\0{"


def arrays(source: Location, file: File) -> dict[str, Stored]:
    from safetensors import SafetensorError, safe_open

    path, origin = plain_path(source, file), source.origin(file)
    with explained_read(origin, SafetensorError), path.open("rb") as stream, safe_open(path, "numpy") as checked:
        names = checked.keys()
        entries = json.loads(stream.read(int.from_bytes(stream.read(_LENGTH_BYTES), "little")))
        body = stream.tell()
    found = {}
    for name in names:
        kind, shape, offset = entries[name]["dtype"], tuple(entries[name]["shape"]), entries[name]["data_offsets"][0]
        mapped = partial(_map, path, origin, body + offset, shape, kind)
        found[name] = Stored(file, shape, np.dtype(_TYPES.get(kind, "V1")), mapped)
    return found


def _map(path: Path, origin: str, offset: int, shape: tuple[int, ...], kind: str) -> np.ndarray:
    if kind not in _TYPES:
        raise InputError(f"{origin} holds values of the type {kind}. Save them as float32 or float16.")
    checked_size(origin, shape, np.dtype(_TYPES[kind]))
    mapped = np.memmap(path, _TYPES[kind], "r", offset, shape)
    if kind != _BFLOAT or not shape:
        return mapped
    # A bfloat16 is the upper half of a float32.
    return spooled((block.view("<u2").astype("<u4") << 16 for block in blocks_of(mapped)), shape, np.dtype("<f4"))
