"""Conditions: finding those that `--given` names, and pairing them with their rows."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from dsrf.data.dataset import Dataset, Skipped
from dsrf.data.files import Location
from dsrf.data.readers.named_arrays import list_arrays
from dsrf.data.reading import SKIP_BAD
from dsrf.data.settings import DataSettings
from dsrf.errors import InputError

Opener = Callable[[DataSettings], Dataset]


def split_array_name(text: str) -> tuple[Path, str | None]:
    """A path, and the array that follows it in `FILE:NAME`."""
    file, colon, name = os.path.expanduser(text).rpartition(":")  # noqa: PTH111 (Path's raises on "~draft")
    whole = file + colon + name
    return (Path(file), name) if colon and os.path.isfile(file) and not os.path.exists(whole) else (Path(whole), None)  # noqa: PTH110, PTH113


def given_file(settings: DataSettings) -> str | None:
    """`settings.given` with an absolute path, if it names a file or a folder and not a part of the data.

    A bare word is a column or an array, whatever lies in the working folder, unless the data is a folder too.
    """
    if not settings.given or not settings.path:
        return None
    path, array = split_array_name(settings.given)
    is_word = settings.given == path.name and not path.suffix
    if not os.path.exists(path) or (is_word and not split_array_name(settings.path)[0].is_dir()):  # noqa: PTH110
        return None
    return f"{path.absolute()}{f':{array}' if array else ''}"


def with_conditions(settings: DataSettings, opener: Opener) -> Dataset:
    """The data of `settings`, with the conditions that it names."""
    if file := given_file(settings):
        data, (path, array) = opener(replace(settings, given=None)), split_array_name(file)
    else:
        data, path, array = opener(settings), split_array_name(settings.path or "")[0], settings.given
        if data.given_columns:
            return with_given_columns(data)
        if data.format not in ("NumPy", "HDF5", "safetensors"):
            raise InputError(
                f"--given names '{settings.given}', and there is no such file. Check the path, and write a folder "
                f"beside a file of data as ./{Path(settings.given or '').name}."
            )
    own = condition_settings(path, array, skip_bad=settings.skip_bad)
    given = opener(own)
    if given.kind == "images" and data.kind == "images":
        given = _fitted_alike(given, data, own, settings, opener)
    if given.schema:
        given = given.only_columns([at for at, column in enumerate(given.schema) if column.type != "id"])
    if data.provenance.names and given.provenance.names:
        return _paired_by_name(data, given, settings.skip_bad)
    return _paired_in_order(data, given)


def condition_settings(path: Path, array: str | None, skip_bad: bool = False) -> DataSettings:
    """How conditions are read. Only uint8 arrays are pixels, so an export takes the values that the file holds."""
    with Location(path) as source:
        _, arrays = list_arrays(source)
    candidates = [arrays[array]] if array in arrays else list(arrays.values())
    as_it_is = any(len(found.shape) > 2 and found.dtype != np.uint8 for found in candidates)
    return DataSettings(str(path), array=array, kind="array" if as_it_is else None, skip_bad=skip_bad)


def with_given_columns(data: Dataset) -> Dataset:
    """A typed table's samples carry their condition. Those of plain points hold the other columns."""
    if data.schema:
        return data.given_own_columns(data.given_columns)
    others = [at for at in range(data.row_shape[0]) if at not in data.given_columns]
    return replace(data.only_columns(others), given=data.only_columns(data.given_columns))


def _fitted_alike(given: Dataset, data: Dataset, own: DataSettings, settings: DataSettings, opener: Opener) -> Dataset:
    """The same part of each image as its row shows, and of a picture file no more pixels than that."""
    side, (height, width, _) = max(data.row_shape[:2]), given.row_shape
    too_large = bool(given.provenance.names) and max(height, width) > side and data.row_shape[0] == data.row_shape[1]
    if settings.crop or too_large or (data.provenance.cropped and height != width):
        return opener(replace(own, crop=settings.crop, size=min(side, height, width)))
    return given


def _paired_by_name(data: Dataset, given: Dataset, skip_bad: bool) -> Dataset:
    places = []
    for side in (data, given):
        places.append({name: at for at, name in enumerate(side.provenance.names)})
        if len(places[-1]) < len(side):
            twice = next(name for at, name in enumerate(side.provenance.names) if places[-1][name] != at)
            raise InputError(f"{side.name} has two images named {twice}, and partners go by name. Remove one.")
    rows, conditions = places
    alone = [(name, data, given) for name in rows if name not in conditions]
    alone += [(name, given, data) for name in conditions if name not in rows]
    both = [name for name in rows if name in conditions]
    if alone and not (skip_bad and both):
        name, here, there = alone[0]
        raise InputError(
            f"{name} in {here.name} has no partner of that name in {there.name}; {len(alone):,} image(s) have none. "
            f"Give partners the same name and subfolder{f', or leave the others out with {SKIP_BAD}' * bool(both)}."
        )
    skipped = tuple(Skipped(f"{name} in {here.name}", "it has no partner") for name, here, _ in alone)
    data = data.subset([rows[name] for name in both]) if alone else data
    return replace(data, given=given.subset([conditions[name] for name in both]), skipped=data.skipped + skipped)


def _paired_in_order(data: Dataset, given: Dataset) -> Dataset:
    counts = [len(side) + len(side.provenance.dropped) for side in (data, given)]
    if counts[0] != counts[1]:
        raise InputError(
            f"{data.name} has {counts[0]:,} rows, but --given has {counts[1]:,} conditions. "
            "Give one condition for each row, in the same order."
        )
    if not data.provenance.dropped and not given.provenance.dropped:
        return replace(data, given=given)
    kept = (np.delete(np.arange(counts[0]), list(side.provenance.dropped)) for side in (data, given))
    _, rows, conditions = np.intersect1d(*kept, return_indices=True)  # type: ignore[call-overload]
    return replace(data.subset(rows), given=given.subset(conditions), skipped=data.skipped + given.skipped)
