"""Files of conditions to sample for, read in the terms of a model."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dsrf.data.dataset import Dataset
from dsrf.data.given import Source, split_given
from dsrf.data.loading import open_data
from dsrf.data.readers.named_arrays import LABEL_NAMES, as_labels
from dsrf.data.settings import DataSettings
from dsrf.data.tabular.alignment import aligned
from dsrf.data.tabular.examined import AS_MISSING
from dsrf.data.tabular.times import day_order
from dsrf.errors import InputError
from dsrf.progress import note, reporting_to, warn
from dsrf.schema.columns.frames import python_values
from dsrf.schema.feeds import checked_conditions
from dsrf.schema.inputs import CONDITION, LABEL, SOURCE, InputSchema

# Sampling takes no settings for reading, so the file itself has to leave no doubt.
_SETTING_ADVICE = re.compile(r"(?<=\. )(Say which|Name the decimal mark|Name another type|Fix it,).*")
_SPELLING_ADVICE = "Write dates as 2024-01-31 and numbers as 1234.5."


def read_conditions(text: str, inputs: Sequence[InputSchema]) -> dict[str, Any]:
    """What a sampler takes as `given`, from paths or `FILE:ARRAY`s with commas between them.

    Each input takes the file or the array of its own name. The class takes an array that training would take as labels.
    """
    conditions = [one for one in inputs if one.name != LABEL]
    sources = _sources(
        _files(text, "; ".join(f"{one.name}, " * (len(conditions) > 1) + one.describe() for one in conditions)),
        [one.name for one in inputs],
    )
    if absent := [one for one in conditions if one.name not in sources]:
        raise InputError(
            f"--given holds nothing named '{absent[0].name}', which is {absent[0].describe()}. Give a file with an "
            f"array for each input, or a file of each input's name: {', '.join(one.name for one in conditions)}."
        )
    read = {one.name: _read(sources[one.name], one) for one in conditions}
    if len(pictures := {names for _, names in read.values() if names}) > 1:
        alone = min(set.union(*map(set, pictures)) - set.intersection(*map(set, pictures)), default="an image")
        raise InputError(f"In --given, {alone} lacks a partner. Give the images in each folder the same names.")
    values = {name: rows for name, (rows, _) in read.items()}
    if LABEL in sources:
        stored = sources[LABEL].as_stored()
        if stored is None or (labels := as_labels(stored.ravel())) is None:
            raise InputError(f"{sources[LABEL]} is no array of classes. Save their names or numbers as .npy.")
        values[LABEL] = labels.astype(str)  # As in training, each value is a class's name.
    return values


def open_conditions(text: str, inputs: Sequence[InputSchema]) -> Dataset:
    """A model's conditions as those of a dataset whose own rows mean nothing. Lacking labels, it has each in turn."""
    values = checked_conditions(inputs, read_conditions(text, inputs))
    count = max(map(len, values.values()))
    values = {name: np.broadcast_to(rows, (count, *rows.shape[1:])) for name, rows in values.items()}
    classes = next((tuple(one.space["names"]) for one in inputs if one.name == LABEL), ())
    labels = values.pop(LABEL, np.arange(count) % max(1, len(classes))).copy()
    kinds = {one.name: None if one.is_image else one.space["name"] for one in inputs}
    conditions = {name: Dataset(rows, name, _kind=kinds[name]) for name, rows in values.items()}
    name = ", ".join(dict.fromkeys(file.path.name for file in _files(text, "")))
    rows = np.zeros((count, 1), np.float32)
    return Dataset(rows, name, labels=labels if classes else None, classes=classes, conditions=conditions)


def array_names(text: str) -> list[str]:
    """The names of all that these files could give an input."""
    return [name for name, _ in _named(_files(text, "the network's inputs"))]


def read_arrays(text: str, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The arrays of these names, as they are stored, for a model that has yet to be described."""
    if not names:
        return {}
    with reporting_to(None):
        sources = _sources(files := _files(text, ", ".join(names)), names)
    arrays = {name: rows for name, source in sources.items() if (rows := source.as_stored()) is not None}
    if absent := [name for name in names if name not in arrays]:
        held = ", ".join(name for file in files for name in file.arrays())
        raise InputError(
            f"--given holds no array named '{absent[0]}'{f', only {held}' * bool(held)}. "
            f"Save each of {', '.join(names)} under its name, as np.savez does, or correct the name in --call."
        )
    if len({len(rows) for rows in arrays.values()} - {1}) > 1:
        found = ", ".join(f"{name} has {len(rows):,}" for name, rows in arrays.items())
        raise InputError(f"The conditions differ in length: {found}. Save each with one row for every sample.")
    count = max(map(len, arrays.values()))
    return {name: np.broadcast_to(arrays[name], (count, *arrays[name].shape[1:])) for name in names}


def _files(text: str, wanted: str) -> list[Source]:
    items = split_given(text, words_are_paths=True)
    if words := [item for item in items if isinstance(item, str)]:
        raise InputError(f"{words[0]} does not exist. Give --given a file that holds {wanted}.")
    return [item for item in items if not isinstance(item, str)]


def _named(files: list[Source]) -> list[tuple[str, Source]]:
    """A file of a name outranks an array of that name."""
    wholes = [(file.array or file.path.stem, file) for file in files]
    return wholes + [(name, Source(file.path, name)) for file in files if not file.array for name in file.arrays()]


def _sources(files: list[Source], names: Sequence[str]) -> dict[str, Source]:
    """An input takes what has its name. `condition`, or a lone `source`, otherwise takes the first file left."""
    sources: dict[str, Source] = {}
    for name, source in _named(files):
        name = LABEL if name not in names and LABEL_NAMES.fullmatch(name) else name
        if name in names and not (source in files and len(source.arrays()) > 1 and not source.array):
            sources.setdefault(name, source)
    for name in {CONDITION} & {*names} or ({SOURCE} if list(names) == [SOURCE] else ()):
        free = [file for file in files if file not in sources.values()]
        sources.setdefault(name, (free or files)[0])
    for file in files:
        if all(source.path != file.path for source in sources.values()):
            warn(f"{file.path} is ignored, since no input takes it. This model's are: {', '.join(names)}.")
    return sources


def _read(source: Source, schema: InputSchema) -> tuple[Any, tuple[str, ...]]:
    """The rows of one input, and their names if each has a file of its own."""
    arrays, shape = source.arrays(), schema.shape
    if schema.columns and not arrays:
        return _columns(source.path, schema), ()
    if not source.array and len(arrays) > 1:
        fitting = [name for name, found in arrays.items() if _sides(found.shape[1:]) == _sides(shape)]
        fitting = [schema.known_as] if schema.known_as in arrays else fitting
        if len(fitting) != 1:
            raise InputError(
                f"{source.path} holds {len(fitting)} arrays that could be {schema.describe()}. "
                f"Name the one that you mean, as in --given {source.path}:{(fitting or list(arrays))[0]}."
            )
        source = Source(source.path, fitting[0])
    rows = source.as_stored()
    if rows is not None and schema.is_raw:
        return rows[None] if rows.ndim == len(shape) else rows, ()
    if rows is None or (schema.space["name"] == "images" and rows.shape != shape):
        with reporting_to(None):
            settings = replace(source.settings(), typed=False)
            if rows is None and schema.is_image:
                # Deep files are scaled as in training. A model that records no range had the first edition's.
                known = schema.space.get("file_range")
                settings = replace(settings, pixel_range=tuple(known)) if known else replace(settings, edition=1)
            found = open_data(settings)
            if found.provenance.names and schema.is_image:
                if shape[0] == shape[1] and min(found.row_shape[:2]) >= shape[0]:
                    found = open_data(replace(settings, max_size=shape[0]))  # As training does.
                # A grey picture is a colour one too.
                return found[:].repeat(shape[2] // found.row_shape[2] or 1, axis=3), found.provenance.names
        rows = found[:]
        if len(shape) == 1 and schema.channels and set(found.columns) >= set(schema.channels):
            rows = rows[:, [found.columns.index(name) for name in schema.channels]]
    rows = rows[:, None] if rows.ndim == 1 and shape == (1,) else rows
    return np.array(rows[None] if rows.shape == shape else rows), ()


def _sides(shape: tuple[int, ...]) -> list[int]:
    return sorted(side for side in shape if side != 1)


def _columns(path: Path, taken: InputSchema) -> dict[str, Any]:
    """A few rows may not show a column's type, so the model's are named."""
    schema = taken.columns
    names = tuple(column.name for column in schema)
    types: dict[str, Any] = {column.name: "category" if column.has_levels else column.type for column in schema}
    settings = DataSettings(str(path), types=types, day_first=day_order(schema))
    positions = tuple(name.removeprefix("column ") for name in names)
    # By name; by the positions that they had in a table with no header; or in a file of these columns alone.
    attempts = [replace(settings, header=True, columns=names)]
    if len(names) == 1:  # Its cells may hold spaces, as "Type 2" does.
        attempts.append(replace(attempts[0], delimiter="tab"))
    if all(position.isdecimal() for position in positions):
        by_order: dict[str, Any] = {str(at + 1): kind for at, kind in enumerate(types.values())}
        # Among text alone, only the model's levels can tell a header from a row.
        bare = replace(settings, header=False if all(column.has_levels for column in schema) else None)
        attempts += [replace(bare, columns=positions), replace(bare, types=by_order)]
    errors = []
    for attempt in attempts:
        try:
            with reporting_to(lambda event: None):
                found = open_data(attempt)
        except InputError as error:
            errors.append(_SETTING_ADVICE.sub(_SPELLING_ADVICE, str(error)).replace("--columns", "The model"))
            continue
        errors += [f"Its {what} cannot be used: {why}." for what, why in found.skipped if what.startswith("column ")]
        if len(found.schema) == len(schema):
            values = [_values(found, at, taken) for at in range(len(schema))]
            _check_all_read(found, taken, path)
            known = (
                cells[0] is None or cells[0] in column.levels for cells, column in zip(values, schema, strict=True)
            )
            first = int(attempt.header is False and len(found) > 1 and not any(known))
            if first:
                note(f"The first line of {path} is taken for a header, since it holds none of the model's levels.")
            return {name: np.array(cells[first:], object) for name, cells in zip(names, values, strict=True)}
    raise InputError(f"{path} should hold the columns {', '.join(names)}, under that header. {' '.join(errors[:1])}")


def _check_all_read(found: Dataset, taken: InputSchema, path: Path) -> None:
    """A cell that cannot be read counts as a missing value only in a column that had some in training."""
    for column, had_gaps in zip(found.schema, taken.space.get("has_gaps", ()), strict=False):
        titles = (f"In column '{column.name}',", f"In {column.name},")
        for text in (text for text in found.notes if AS_MISSING in text and text.startswith(titles)):
            if not had_gaps:
                raise InputError(f"{path}: {text} The model saw no missing value there, so correct them.")
            warn(f"{path}: {text}")


def _values(found: Dataset, at: int, taken: InputSchema) -> list[Any]:
    """One column of a file. Its times get the model's zone and century."""
    cells, column = found[:][:, at], found.schema[at]
    if not column.has_levels:
        wanted = taken.columns[at]
        cells, column = aligned(cells, found, at, wanted, taken.bounds[at]), wanted
    return python_values(cells, replace(column, dtype=""))
