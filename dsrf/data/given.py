"""Conditions: finding those that `--given` names, and pairing them with their rows."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dsrf.data.dataset import Dataset, Skipped
from dsrf.data.files import Location
from dsrf.data.mapping import Stored
from dsrf.data.readers.named_arrays import list_arrays
from dsrf.data.reading import SKIP_BAD
from dsrf.data.settings import DataSettings
from dsrf.errors import InputError
from dsrf.schema.inputs import CONDITION, RESERVED

Opener = Callable[[DataSettings], Dataset]

_TYPE_ADVICE = re.compile(r"[.;] [^.;]*data\.types[^)]*?(?=\)?\.$)")


class Source(NamedTuple):
    """A file or a folder of conditions, or one of its arrays."""

    path: Path
    array: str | None

    def __str__(self) -> str:
        return f"{self.path.absolute()}{f':{self.array}' if self.array else ''}"

    @property
    def name(self) -> str:
        return self.array or (self.path.absolute().name if self.path.is_dir() else self.path.stem)

    def arrays(self) -> dict[str, Stored]:
        """All that the file holds, if it is one of arrays. They can no longer be mapped."""
        with Location(self.path) as source:
            return list_arrays(source)[1]

    def settings(self, skip_bad: bool = False) -> DataSettings:
        """How it is read. Only uint8 arrays are pixels, so an export takes the values that the file holds."""
        arrays = self.arrays()
        candidates = [arrays[self.array]] if self.array in arrays else list(arrays.values())
        as_it_is = any(len(found.shape) > 2 and found.dtype != np.uint8 for found in candidates)
        return DataSettings(str(self.path), array=self.array, kind="array" if as_it_is else None, skip_bad=skip_bad)

    def as_stored(self, unpacked: bool = True) -> np.ndarray | None:
        """Its array with no conversion but what the file itself asks for, if it is one."""
        with Location(self.path) as source:
            _, arrays = list_arrays(source)
            stored = arrays.get(self.array or next(iter(arrays), "")) if self.array or len(arrays) == 1 else None
            return np.atleast_1d(stored.rows(unpacked)) if stored else None


def split_array_name(text: str) -> Source:
    """A path, and the array that follows it in `FILE:NAME`."""
    if "\0" in text:
        raise InputError(f"{text!r} holds a zero byte, as no name of a file or a column can. Remove it.")
    file, colon, name = os.path.expanduser(text).rpartition(":")  # noqa: PTH111 (Path's raises on "~draft")
    whole = file + colon + name
    has_array = colon and os.path.isfile(file) and not os.path.exists(whole)  # noqa: PTH110, PTH113
    return Source(Path(file), name) if has_array else Source(Path(whole), None)


def split_given(text: str, words_are_paths: bool) -> list[Source | str]:
    """The files and the other words in a list with commas. The longest run of it that names a file is one item."""
    words, items = text.split(","), list[Source | str]()
    while words:
        for count in range(len(words), 0, -1):
            source = split_array_name(joined := ",".join(words[:count]).strip())
            is_word = joined == source.path.name and not source.path.suffix
            if source.array and "," in source.array and source.array not in source.arrays():
                continue
            if joined and os.path.exists(source.path) and (words_are_paths or not is_word):  # noqa: PTH110
                items.append(source)
                break
        else:
            items.append(words[0])
        words = words[count:]
    return items


def absolute_given(settings: DataSettings) -> str | None:
    """`settings.given`, with an absolute path for each file that it names."""
    names_files = settings.given and not settings.has_windows
    return ",".join(map(str, _items(settings))) if names_files else settings.given


def condition_name(settings: DataSettings) -> str:
    """What `--given` calls a model's only condition: the name of its array, its column, its file or its folder."""
    only, *others = _items(settings) if settings.given else [""]
    return "" if others else only.strip() if isinstance(only, str) else only.name


def with_conditions(settings: DataSettings, opener: Opener) -> Dataset:
    """The data of `settings`, with the conditions that it names."""
    items = _items(settings)
    own = ",".join(item for item in items if isinstance(item, str))
    data, path = opener(replace(settings, given=own or None)), split_array_name(settings.path or "").path
    arrays = Source(path, None).arrays() if own and data.format in ("NumPy", "HDF5", "safetensors") else {}
    if own and not arrays and not data.given_columns:
        raise InputError(
            f"--given names '{own}', and there is no such file. Check the path, and write a folder "
            f"beside a file of data as ./{Path(own).name}."
        )
    items = [own, *(item for item in items if not isinstance(item, str))] if own in arrays else items
    found = (
        Source(path, item if item in arrays else item.strip()) if isinstance(item, str) else item for item in items
    )
    sources = list(dict.fromkeys(one for one in found if one.path != path or one.array in arrays or one in items))
    data = with_given_columns(data) if data.given_columns else data
    is_alone = len(sources) + len(data.conditions) == 1
    conditions: dict[str, Dataset] = {}
    for source in sources:
        name = CONDITION if is_alone else _input_name(source, [*data.conditions, *conditions])
        conditions[name] = _open_condition(source, data, settings, opener, keep_integers=not is_alone)
    data = replace(data, notes=data.notes + tuple(text for one in conditions.values() for text in _table_notes(one)))
    return _paired(data, conditions, settings.skip_bad)


def with_given_columns(data: Dataset) -> Dataset:
    """A typed table's samples carry their condition. Those of plain points hold the other columns."""
    if data.schema:
        return data.given_own_columns(data.given_columns)
    others = [at for at in range(data.row_shape[0]) if at not in data.given_columns]
    return replace(data.only_columns(others), conditions={CONDITION: data.only_columns(data.given_columns)})


def _items(settings: DataSettings) -> list[Source | str]:
    """A bare word is a column or an array, whatever lies in the working folder, unless the data is a folder too."""
    return split_given(settings.given or "", split_array_name(settings.path or "").path.is_dir())


def _input_name(source: Source, taken: list[str]) -> str:
    if (name := source.name) in RESERVED or name in taken:
        clash = "another condition has" if name in taken else "an export needs for itself"
        advice = "For classes, give --conditional. Otherwise rename" if name == "label" else "Rename"
        raise InputError(
            f"--given would make an input named '{name}', a name that {clash}. "
            f"{advice} that array or file, or save it as a file of another name."
        )
    return name


def _open_condition(
    source: Source, data: Dataset, settings: DataSettings, opener: Opener, keep_integers: bool
) -> Dataset:
    rows = source.as_stored(settings.revised) if keep_integers else None
    if rows is not None and rows.dtype.kind in "iub" and (rows.dtype != np.uint8 or rows.ndim < 3):  # Not pixels.
        return Dataset(rows[:, None] if rows.ndim == 1 else rows, source.array or source.path.name, _kind="integers")
    own = replace(source.settings(settings.skip_bad), edition=settings.edition)
    own = replace(own, day_first=settings.day_first, last_year=settings.last_year) if settings.revised else own
    given = opener(own := replace(own, typed=settings.typed) if source.arrays() else own)
    if given.kind == "images" and data.kind == "images":
        # It shows the same part of each image as its row does, and of a picture file no more pixels than that.
        side, (height, width, _) = max(data.row_shape[:2]), given.row_shape
        is_square = data.row_shape[0] == data.row_shape[1]
        too_large = bool(given.provenance.names) and max(height, width) > side and is_square
        if settings.crop or too_large or (data.provenance.cropped and height != width):
            return opener(replace(own, crop=settings.crop, size=min(side, height, width)))
    if given.schema:
        return given.only_columns([at for at, column in enumerate(given.schema) if column.type != "id"])
    return given


def _table_notes(given: Dataset) -> list[str]:
    """How a table of conditions was read. `data.types` is for the data's own columns, so that advice is dropped."""
    left_out = [f"Left out {what} ({why})." for what, why in given.skipped if what.startswith("column ")]
    texts = (*given.notes, *left_out) if given.schema else ()
    return [f"{given.name}: {_TYPE_ADVICE.sub('', text)}" for text in texts]


def _paired(data: Dataset, conditions: dict[str, Dataset], skip_bad: bool) -> Dataset:
    """`data` with these further conditions, and without the rows that lack one of them."""
    places: dict[str, np.ndarray] = {}  # For each row, the position of its condition, or -1.
    skipped, is_partial = data.skipped, False
    for name, given in conditions.items():
        if data.provenance.names and given.provenance.names:
            places[name], alone = _by_name(data, given, skip_bad)
            skipped += alone
            is_partial |= bool(alone)
        elif (found := _in_order(data, given)) is not None:
            places[name], is_partial = found, True
            skipped += given.skipped
    kept = in_line = np.arange(len(data))
    for found in places.values():
        kept = kept[found[kept] >= 0]
    if not len(kept):
        raise InputError(f"No row of {data.name} has all of its conditions. Check what --given names.")
    if is_partial:
        data = data.subset(kept)
        places = dict.fromkeys(conditions, in_line) | places  # The others line up as they are.
    placed = {name: conditions[name].subset(found[kept]) for name, found in places.items()}
    return replace(data, conditions={**data.conditions, **conditions, **placed}, skipped=skipped)


def _by_name(data: Dataset, given: Dataset, skip_bad: bool) -> tuple[np.ndarray, tuple[Skipped, ...]]:
    places = []
    for side in (data, given):
        places.append({name: at for at, name in enumerate(side.provenance.names)})
        if len(places[-1]) < len(side):
            twice = next(name for at, name in enumerate(side.provenance.names) if places[-1][name] != at)
            raise InputError(f"{side.name} has two images named {twice}, and partners go by name. Remove one.")
    rows, conditions = places
    alone = [(name, data, given) for name in rows if name not in conditions]
    alone += [(name, given, data) for name in conditions if name not in rows]
    any_paired = not rows.keys().isdisjoint(conditions)
    if alone and not (skip_bad and any_paired):
        name, here, there = alone[0]
        raise InputError(
            f"{name} in {here.name} has no partner of that name in {there.name}; {len(alone):,} image(s) have none. "
            f"Give partners the same name and subfolder{f', or leave the others out with {SKIP_BAD}' * any_paired}."
        )
    skipped = tuple(Skipped(f"{name} in {here.name}", "it has no partner") for name, here, _ in alone)
    return np.array([conditions.get(name, -1) for name in rows]), skipped


def _in_order(data: Dataset, given: Dataset) -> np.ndarray | None:
    """None if neither side has lost a row, so that they line up as they are."""
    count, others = (len(side) + len(side.provenance.dropped) for side in (data, given))
    if count != others:
        raise InputError(
            f"{data.name} has {count:,} rows, but --given has {others:,} conditions in {given.name}. "
            "Give one condition for each row, in the same order."
        )
    if not data.provenance.dropped and not given.provenance.dropped:
        return None
    places = np.full(count, -1)
    places[np.delete(np.arange(count), list(given.provenance.dropped))] = np.arange(len(given))
    return np.delete(places, list(data.provenance.dropped))
