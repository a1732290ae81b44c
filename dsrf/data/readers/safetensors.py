"""safetensors files. The library checks them; it can neither map an array nor give NumPy a bfloat16."""

import json
from functools import partial

import numpy as np

from dsrf.data.files import File, Location, explained_read
from dsrf.data.mapping import Header, Stored, checked_size, plain_path, spooled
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

    path = plain_path(source, file)
    with explained_read(source.origin(file)), path.open("rb") as stream:
        try:
            with safe_open(path, "numpy") as checked:
                names = checked.keys()
        except SafetensorError as error:
            raise ValueError(str(error)) from None
        entries = json.loads(stream.read(int.from_bytes(stream.read(_LENGTH_BYTES), "little")))
        body = stream.tell()
    found = {}
    for name in names:
        kind, shape, offset = entries[name]["dtype"], tuple(entries[name]["shape"]), entries[name]["data_offsets"][0]
        header = Header(shape, np.dtype(_TYPES.get(kind, "V1")), body + offset)
        found[name] = Stored(file, shape, header.dtype, partial(_map, source, file, header, kind))
    return found


def _map(source: Location, file: File, header: Header, kind: str) -> np.ndarray:
    if kind not in _TYPES:
        raise InputError(f"{source.origin(file)} holds values of the type {kind}. Save them as float32 or float16.")
    checked_size(source.origin(file), header.shape, header.dtype)
    mapped = np.memmap(plain_path(source, file), header.dtype, "r", header.offset, header.shape)
    if kind != _BFLOAT or not header.shape:
        return mapped
    # A bfloat16 is the upper half of a float32.
    blocks = (block.view("<u2").astype("<u4") << 16 for block in blocks_of(mapped))
    return spooled(blocks, header.shape, np.dtype("<f4"))
