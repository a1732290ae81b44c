"""A file of conditions to sample for, read in the terms of a model."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dsrf.data.files import Location
from dsrf.data.given import condition_settings, split_array_name
from dsrf.data.loading import open_data
from dsrf.data.readers.named_arrays import list_arrays
from dsrf.data.settings import DataSettings
from dsrf.data.tabular.times import day_order
from dsrf.errors import InputError
from dsrf.progress import note, reporting_to
from dsrf.schema.columns import Column
from dsrf.schema.columns.frames import python_values
from dsrf.schema.conditions import Record, describe, row_shape, schema_of


def read_conditions(file: str, space: Record) -> Any:
    """What a sampler takes as `given`, from a path or from `FILE:ARRAY`."""
    path, array = split_array_name(file)
    if not path.exists():
        raise InputError(f"{path} does not exist. Give --given a file that holds {describe(space)}.")
    with Location(path) as source:
        _, arrays = list_arrays(source)
    if "schema" in space and not arrays:
        return _columns(path, schema_of(space))
    shape = row_shape(space)
    fitting = [name for name, found in arrays.items() if _sides(found.shape[1:]) == _sides(shape)]
    if not array and len(arrays) > 1 and len(fitting) != 1:
        raise InputError(
            f"{path} holds {len(fitting)} arrays that could be {describe(space)}. "
            f"Name the one that you mean, as in --given {path}:{(fitting or list(arrays))[0]}."
        )
    settings = condition_settings(path, array or next(iter(fitting), None))
    if arrays and space["name"] != "images":
        settings = replace(settings, kind="array")
    with reporting_to(lambda event: None):
        found = open_data(replace(settings, typed=False))
    if found.provenance.names and space["name"] == "images":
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
