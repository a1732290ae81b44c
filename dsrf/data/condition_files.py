"""Files of conditions to sample for, read in the terms of a model."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dsrf.data.given import Source, split_given
from dsrf.data.loading import open_data
from dsrf.data.settings import DataSettings
from dsrf.data.tabular.times import day_order
from dsrf.errors import InputError
from dsrf.progress import note, reporting_to
from dsrf.schema.columns import Column
from dsrf.schema.columns.frames import python_values
from dsrf.schema.inputs import CONDITION, LABEL, InputSchema


def read_conditions(text: str, inputs: Sequence[InputSchema]) -> dict[str, Any]:
    """What a sampler takes as `given`, from paths or `FILE:ARRAY`s with commas between them.

    Each input takes the array or the file of its own name. An array `label` or `labels` holds each condition's class.
    """
    conditions, files, sources = [one for one in inputs if one.name != LABEL], [], dict[str, Source]()
    for item in split_given(text, words_are_paths=True):
        if isinstance(item, str):
            wanted = "; ".join(one.describe() for one in conditions)
            raise InputError(f"{item} does not exist. Give --given a file that holds {wanted}.")
        files.append(item)
        sources |= {name: Source(item.path, name) for name in item.arrays() if not item.array}
        sources.setdefault(item.array or item.path.stem, item)
    for one in conditions:  # An input with no name of its own takes the first file.
        sources |= {CONDITION: files[0]} if one.name == CONDITION and CONDITION not in sources else {}
        if one.name not in sources:
            raise InputError(
                f"--given holds nothing named '{one.name}', which is {one.describe()}. Give a file with an array for "
                f"each input, or a file of each input's name: {', '.join(one.name for one in conditions)}."
            )
    values = {one.name: _read(*sources[one.name], one) for one in conditions}
    if len(conditions) < len(inputs) and (classes := sources.get(LABEL) or sources.get("labels")):
        values |= {LABEL: np.array(labels)} if (labels := classes.as_stored("iubUf")) is not None else {}
    return values


def _read(path: Path, array: str | None, schema: InputSchema) -> Any:
    arrays = Source(path, array).arrays()
    if schema.columns and not arrays:
        return _columns(path, schema.columns)
    shape = schema.shape
    fitting = [name for name, found in arrays.items() if _sides(found.shape[1:]) == _sides(shape)]
    if not array and len(arrays) > 1 and len(fitting) != 1:
        raise InputError(
            f"{path} holds {len(fitting)} arrays that could be {schema.describe()}. "
            f"Name the one that you mean, as in --given {path}:{(fitting or list(arrays))[0]}."
        )
    array = array or next(iter(fitting), None)
    if schema.space["name"] == "integers" and (integers := Source(path, array).as_stored("iub")) is not None:
        return np.array(integers)
    settings = Source(path, array).settings()
    if arrays and not schema.is_image:
        settings = replace(settings, kind="array")
    with reporting_to(lambda event: None):
        found = open_data(replace(settings, typed=False))
    if found.provenance.names and schema.is_image:
        if shape[0] == shape[1] and min(found.row_shape[:2]) >= shape[0]:
            found = open_data(replace(settings, max_size=shape[0]))  # As training does.
        return found[:].repeat(shape[2] // found.row_shape[2] or 1, axis=3)  # A grey picture is a colour one too.
    rows = found[:]
    return rows[None] if rows.shape == shape else rows


def _sides(shape: tuple[int, ...]) -> list[int]:
    return sorted(side for side in shape if side != 1)


def _columns(path: Path, schema: tuple[Column, ...]) -> dict[str, Any]:
    """A few rows may not show a column's type, so the model's are named."""
    names = tuple(column.name for column in schema)
    types: dict[str, Any] = {column.name: "category" if column.has_levels else column.type for column in schema}
    settings = DataSettings(str(path), types=types, day_first=day_order(schema))
    positions = tuple(name.removeprefix("column ") for name in names)
    # By name; by the positions that they had in a table with no header; or in a file of these columns alone.
    attempts = [replace(settings, header=True, columns=names)]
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
            errors.append(str(error).replace("--columns", "The model"))
            continue
        if len(found.schema) == len(schema):
            values = list(map(python_values, found[:].T, (replace(column, dtype="") for column in found.schema)))
            known = (
                cells[0] is None or cells[0] in column.levels for cells, column in zip(values, schema, strict=True)
            )
            first = int(attempt.header is False and len(found) > 1 and not any(known))
            if first:
                note(f"The first line of {path} is taken for a header, since it holds none of the model's levels.")
            return {name: np.array(cells[first:], object) for name, cells in zip(names, values, strict=True)}
    raise InputError(f"{path} should hold the columns {', '.join(names)}, under that header. {' '.join(errors[:1])}")
