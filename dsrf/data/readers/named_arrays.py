"""Files of arrays that have names: which of them holds the rows, and which their labels."""

import re
from dataclasses import replace

import numpy as np

from dsrf.data.arrays import read_array
from dsrf.data.dataset import Skipped
from dsrf.data.files import Location
from dsrf.data.mapping import Stored
from dsrf.data.readers import hdf5, npy, safetensors
from dsrf.data.reading import ELSEWHERE, Reading, unused
from dsrf.data.settings import DataSettings
from dsrf.errors import InputError
from dsrf.settings.parsing import nearest

_ROW_NAMES = re.compile(r"(train(ing)?_?)?(x|images?|imgs|data|points|samples)(_?train)?", re.IGNORECASE)
LABEL_NAMES = re.compile(r"(train(ing)?_?)?(y|labels?|targets?)(_?train)?", re.IGNORECASE)
_FORMATS = {"NumPy": npy, "HDF5": hdf5, "safetensors": safetensors}


def list_arrays(source: Location) -> tuple[str, dict[str, Stored]]:
    """The format of `source` and its arrays by name, or none if it is something else."""
    for form, module in _FORMATS.items():
        files = [file for file in source.files if module.recognises(source, file)]
        if files and 2 * len(files) >= len(source.files):  # A stray array does not make a folder of images an array.
            prefixed = form != "NumPy" and len(files) > 1
            return form, {
                f"{file.name}/" * prefixed + name: array
                for file in files
                for name, array in module.arrays(source, file).items()
            }
    return "", {}


def read(source: Location, settings: DataSettings) -> Reading | None:
    form, arrays = list_arrays(source)
    if not form:
        return None
    names = [settings.given] if settings.given and settings.given in arrays else (settings.given or "").split(",")
    names = list(dict.fromkeys(name if name in arrays else name.strip() for name in names if name))
    conditions = {name: arrays.pop(name) for name in names if name in arrays}
    columns = [name for name in names if name not in conditions]
    if unknown := [name for name in columns if not name.isdecimal()]:
        hint = nearest(unknown[0], list(arrays)) if len(arrays) > 1 else "Give a file with a condition for each row."
        raise InputError(
            f"--given asks for '{unknown[0]}', which is neither a file nor an array of {source.path}. {hint}"
        )
    stored = arrays.pop(key := _choose(arrays, settings, source))
    array, labels = stored.rows(settings.revised), None
    used = [found.file for found in (stored, *conditions.values())]
    for other, found in arrays.items():
        one_a_row = found.shape in (array.shape[:1], (*array.shape[:1], 1))
        if one_a_row and _names_labels(other, key) and found.dtype.kind in "iubUSf":
            labels = as_labels(found.map().ravel())
            if labels is not None:
                used.append(arrays.pop(other).file)
                break
    instead = stored.file.name if form == "NumPy" else key
    skipped = unused(source, used, instead)
    skipped += [Skipped(name, f"{ELSEWHERE} {instead}") for name, found in arrays.items() if found.file in used]
    settings = replace(settings, given=",".join(columns) or None)
    reading = Reading(form, skipped=skipped)
    if stored.map_packed and settings.revised:
        reading.notes.append(f"{key} is read by NetCDF's conventions for packed and missing values.")
        is_field = array.ndim > 2 and array.dtype != np.uint8 and not (settings.kind or settings.wants_images)
        settings = replace(settings, kind="array") if is_field else settings
    return read_array(reading, array, labels, settings, source.origin(stored.file))


def _choose(arrays: dict[str, Stored], settings: DataSettings, source: Location) -> str:
    if not arrays:
        beside = " beside its condition" * bool(settings.given)
        raise InputError(f"{source.path} holds no array{beside}. Give --data a file with rows in it.")
    if settings.array:
        if (key := settings.array.removesuffix(".npy").lstrip("/")) not in arrays:
            raise InputError(f"{source.path} has no array '{settings.array}'. {nearest(key, list(arrays))}")
        return key
    keys = [key for key, found in arrays.items() if len(found.shape) > 1] or list(arrays)
    # Arrays named x and y that are both 1-D are two coordinates, not rows and labels.
    named = [key for key in keys if _ROW_NAMES.fullmatch(key.rpartition("/")[2]) and len(arrays[key].shape) > 1]
    for candidates in (keys, named):
        if len(candidates) == 1:
            return candidates[0]
    listed = ", ".join(f"{key} {arrays[key].shape}" for key in keys[:8]) + (", ..." if len(keys) > 8 else "")
    raise InputError(
        f"{source.path} holds {len(keys):,} arrays: {listed}. "
        f"Choose one with --set data.array={keys[0]}, name a condition with --given, or stack them into one."
    )


def _names_labels(name: str, rows: str) -> bool:
    """Whether `name` goes with `rows` as y_test does with x_test, or labels with images."""
    split = re.compile("test|val", re.IGNORECASE)
    name, rows = name.rpartition("/")[2], rows.rpartition("/")[2]
    if (name, rows) == ("arr_1", "arr_0"):
        return True
    return split.findall(name) == split.findall(rows) and bool(LABEL_NAMES.fullmatch(split.sub("train", name)))


def as_labels(values: np.ndarray) -> np.ndarray | None:
    """None for measurements, which name no classes."""
    if values.dtype.kind == "f":
        return values.astype(np.int64) if ((abs(values) < 2**15) & (values == values.round())).all() else None
    return np.char.decode(values, errors="replace") if values.dtype.kind == "S" else values
