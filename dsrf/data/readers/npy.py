"""NumPy's .npy files, alone, in an .npz or in a folder."""

import re
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy

from dsrf.data.arrays import Header, map_array, read_array
from dsrf.data.files import File, Location
from dsrf.data.reading import Reading, unused
from dsrf.data.settings import DataSettings
from dsrf.errors import InputError
from dsrf.settings.tables import nearest

_ROW_NAMES = re.compile(r"(train(ing)?_?)?(x|images?|imgs|data|points|samples)(_?train)?", re.IGNORECASE)
_LABEL_NAMES = re.compile(r"(train(ing)?_?)?(y|labels?|targets?)(_?train)?", re.IGNORECASE)
_MAX_HEADER_BYTES = 10_000  # NumPy's own limit, which it applies only after reading all that the file claims.


def read(source: Location, settings: DataSettings) -> Reading | None:
    files = {_key(file): file for file in source.files if source.head(file).startswith(npy.MAGIC_PREFIX)}
    if not files or 2 * len(files) < len(source.files):  # A stray array does not make a folder of images an array.
        return None
    headers = {key: _header(source, file) for key, file in files.items()}
    key = _choose(headers, settings, source)
    array = _map(source, files[key], headers[key])
    used, labels = [files[key]], None
    for other, header in headers.items():
        one_a_row = header.shape in (array.shape[:1], (*array.shape[:1], 1))
        if other != key and one_a_row and _names_labels(other, key) and header.dtype.kind in "iubUSf":
            labels = _as_labels(_map(source, files[other], header).ravel())
            if labels is not None:
                used.append(files[other])
                break
    skipped = unused(source, used, files[key].name)
    return read_array(Reading("NumPy", skipped=skipped), array, labels, settings, source.origin(files[key]))


def _key(file: File) -> str:
    return file.name.removesuffix(".gz").removesuffix(".npy")


def _header(source: Location, file: File) -> Header:
    with source.open(file) as stream:
        major, _ = npy.read_magic(stream)
        if int.from_bytes(source.head(file)[8 : 10 if major == 1 else 12], "little") > _MAX_HEADER_BYTES:
            raise ValueError("its header is too long")
        try:
            shape, fortran, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(stream)
        except (SyntaxError, TokenError, TypeError):
            raise ValueError("its header cannot be parsed") from None
        return Header(shape, dtype, stream.tell(), "F" if fortran else "C")


def _map(source: Location, file: File, header: Header) -> np.ndarray:
    if header.dtype.hasobject:
        raise InputError(
            f"{source.origin(file)} holds pickled Python objects, which could run code when read. "
            "Save one array of numbers instead, such as np.stack(rows)."
        )
    return map_array(source, file, header)


def _choose(headers: dict[str, Header], settings: DataSettings, source: Location) -> str:
    if settings.array:
        if (key := settings.array.removesuffix(".npy")) not in headers:
            raise InputError(f"{source.path} has no array '{settings.array}'. {nearest(key, list(headers))}")
        return key
    keys = [key for key, header in headers.items() if len(header.shape) > 1] or list(headers)
    # Arrays named x and y that are both 1-D are two coordinates, not rows and labels.
    named = [key for key in keys if _ROW_NAMES.fullmatch(key.rpartition("/")[2]) and len(headers[key].shape) > 1]
    for candidates in (keys, named):
        if len(candidates) == 1:
            return candidates[0]
    listed = ", ".join(f"{key} {headers[key].shape}" for key in keys[:8]) + (", ..." if len(keys) > 8 else "")
    raise InputError(
        f"{source.path} holds {len(keys):,} arrays: {listed}. "
        f"Choose one with --set data.array={keys[0]}, or stack them into one."
    )


def _names_labels(name: str, rows: str) -> bool:
    """Whether `name` goes with `rows` as y_test does with x_test, or labels with images."""
    split = re.compile("test|val", re.IGNORECASE)
    name, rows = name.rpartition("/")[2], rows.rpartition("/")[2]
    if (name, rows) == ("arr_1", "arr_0"):
        return True
    return split.findall(name) == split.findall(rows) and bool(_LABEL_NAMES.fullmatch(split.sub("train", name)))


def _as_labels(values: np.ndarray) -> np.ndarray | None:
    """None for measurements, which name no classes."""
    if values.dtype.kind == "f":
        return values.astype(np.int64) if ((abs(values) < 2**15) & (values == values.round())).all() else None
    return np.char.decode(values, errors="replace") if values.dtype.kind == "S" else values
