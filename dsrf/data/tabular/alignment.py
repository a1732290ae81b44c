"""One table's rows in the terms of another's columns, so that a level or a large number means the same in both."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dsrf.data.dataset import Dataset
from dsrf.data.tabular.numbers import to_number
from dsrf.errors import InputError
from dsrf.schema.columns import SECOND, Column
from dsrf.schema.columns.moments import clock_of, in_century, offset_of, time_cell
from dsrf.schema.columns.spelling import folded, spell

Bounds = tuple[float, float]


def matched(data: Dataset, schema: tuple[Column, ...], bounds: Sequence[Bounds] = ()) -> Dataset:
    """Columns match by name. A level that `schema` lacks gets the position after its last.

    The `bounds` of its columns settle the century of a year of two digits.
    """
    if data.schema == schema and not (bounds and any(column.is_time and "y" in column.format for column in schema)):
        return data
    names = [column.name for column in data.schema]
    same_order = names == [column.name for column in schema]
    if absent := [column.name for column in schema if column.name not in names and column.type != "id"]:
        raise InputError(
            f"{data.name} lacks the column '{absent[0]}'. Give a table with all of the model's columns, as "
            "`dsrf sample --columns all` writes one, or train a new model in another --run folder."
        )

    def convert(rows: np.ndarray) -> np.ndarray:
        converted = np.zeros((len(rows), len(schema)))
        for at, column in enumerate(schema):
            if column.type != "id":
                place = at if same_order else names.index(column.name)
                converted[:, at] = aligned(rows[:, place], data, place, column, bounds[at] if bounds else None)
        return converted

    return data.with_cells(convert, schema)


def aligned(cells: np.ndarray, data: Dataset, place: int, wanted: Column, bounds: Bounds | None) -> np.ndarray:
    """`cells` of the column at `place` in `data`, as cells of `wanted`."""
    found, origin = data.schema[place], data.name
    if found.is_time and wanted.is_time:
        return _times(cells, found, wanted, bounds, origin)
    if not (found.has_levels or wanted.has_levels or found.is_time or wanted.is_time):
        if found.unit and wanted.unit and found.unit.strip() != wanted.unit.strip():
            raise InputError(
                f"The column '{found.name}' of {origin} is in {found.unit.strip()}, and the model's is in "
                f"{wanted.unit.strip()}. Convert it."
            )
        in_seconds = wanted.is_duration and data.format == "workbook"
        return (cells * SECOND).round() if in_seconds else cells + (found.origin - wanted.origin)
    if found.type == wanted.type == "flag":
        return cells
    distinct, which = np.unique(cells, return_inverse=True)
    texts = spell(distinct, found)
    if wanted.has_levels:
        return np.array(_positions(texts, wanted))[which]
    numbers = np.array([to_number(text, "point") for text in texts]) - wanted.origin
    if wanted.is_time or (np.isnan(numbers) != np.isnan(distinct)).any():
        raise InputError(
            f"The column '{found.name}' of {origin} is read as {found.type}, where the model has {wanted.type}. "
            f"Fix it, or name its type: --set data.types.{found.name}={wanted.type}."
        )
    return numbers[which]


def _times(cells: np.ndarray, found: Column, wanted: Column, bounds: Bounds | None, origin: str) -> np.ndarray:
    if (found.type == "time") != (wanted.type == "time") or (offset_of(found) and _is_unzoned(wanted)):
        raise InputError(
            f"The column '{found.name}' of {origin} is spelled {found.format}, which does not fit the model's "
            f"{wanted.format}. Spell it as the training data does."
        )
    if _is_digits(found) and _is_digits(wanted) and found.format != wanted.format:  # A few rows fit many orders.
        with suppress(ValueError):
            return _each(cells, found, wanted, bounds)
    if "y" in found.format and bounds:
        cells = in_century(cells, bounds)
    if clock_of(wanted) and not clock_of(found):
        return _each(cells, replace(found, format="%Y-%m-%d %H:%M:%S.%6f"), wanted, None)
    return cells + (offset_of(wanted) - offset_of(found)) * bool(clock_of(wanted))


def _each(cells: np.ndarray, found: Column, wanted: Column, bounds: Bounds | None) -> np.ndarray:
    distinct, which = np.unique(cells, return_inverse=True)
    return np.array([time_cell(text, wanted, bounds) if text else np.nan for text in spell(distinct, found)])[which]


def _is_unzoned(column: Column) -> bool:
    return column.type == "datetime" and not clock_of(column)


def _is_digits(column: Column) -> bool:
    """Serial dates count too, since 41124 may be one or 4 November 2024."""
    return re.sub("[-%]", "", column.format).isalpha() and "-%" not in column.format


def _positions(texts: Sequence[str], column: Column) -> list[float]:
    """A code that has lost its zeros, as 501 for 00501, is still known by its number, and "LEEDS" is "Leeds"."""
    by_text = {"": np.nan} | {level: at for at, level in enumerate(column.levels)}
    by_number = {number: at for at, number in enumerate(column.numbers)}
    unknown = len(column.levels)
    by_fold = {folded(level): at for at, level in enumerate(column.levels)}
    return [
        by_text.get(text, by_number.get(to_number(text, "point"), by_fold.get(folded(text), unknown))) for text in texts
    ]
