"""Cells as typed arrays, and as a pandas DataFrame."""

import datetime
import importlib.util
from collections.abc import Sequence
from typing import Any

import numpy as np

from dsrf.errors import InputError
from dsrf.schema.columns import Column
from dsrf.schema.columns.moments import clock_of, offset_of
from dsrf.schema.columns.spelling import spell

TEXT_TYPES = ("object", "str", "string")
_NUMBER_TYPES = ("int", "uint", "float", "double")


def python_values(cells: np.ndarray, column: Column) -> list[Any]:
    """Numbers, booleans, strings, dates, times and durations, with None for a missing value."""
    filled = ~np.isnan(cells)
    values = np.full(len(cells), None, object)
    values[filled] = _python_values(cells[filled], column)
    return values.tolist()


def _python_values(cells: np.ndarray, column: Column) -> list[Any]:
    if column.type == "category" or (column.dtype in TEXT_TYPES and column.type != "flag"):
        return spell(cells, column)
    if column.type == "flag":
        if column.numeric and column.dtype != "bool":
            return cells.astype(np.int64).tolist()
        is_boolean = column.levels[1].lower() == "true" and column.dtype not in TEXT_TYPES
        return cells.astype(bool).tolist() if is_boolean else spell(cells, column)
    if column.is_time and column.dtype.lower().startswith(_NUMBER_TYPES):  # A day code such as 20240131.
        return list(map(int if column.type == "date" or "%" in column.format else float, spell(cells, column)))
    if column.is_duration:
        return cells.astype(np.int64).astype("timedelta64[us]").tolist()
    if column.is_time:
        times = cells.astype(np.int64).astype("datetime64[us]").tolist()
        if clock := clock_of(column):
            return [time.replace(tzinfo=clock) for time in times]
        part = {"date": datetime.datetime.date, "time": datetime.datetime.time}.get(column.type)
        return list(map(part, times)) if part else times
    return cells.tolist() if column.type == "real" else [int(cell) + column.origin for cell in cells.tolist()]


def to_pandas(rows: np.ndarray, schema: Sequence[Column]) -> Any:
    """A column keeps its source's type, or else gets the natural one: `Int64` for integers with missing values."""
    if not schema:
        raise InputError(
            "Only a typed table makes a DataFrame. Load a table with typed=True, or use these rows as an array."
        )
    if not importlib.util.find_spec("pandas"):
        raise InputError("A DataFrame needs pandas. Run `pip install pandas`.")
    import pandas

    series = [_series(pandas, cells, column) for cells, column in zip(rows.T, schema, strict=True)]
    return pandas.concat(series, axis=1, keys=[column.name for column in schema])


def _series(pandas: Any, cells: np.ndarray, column: Column) -> Any:
    kind, _, detail = column.dtype.rstrip("]").partition("[")
    if kind in ("category", "ordered") and not column.has_levels:  # data.types has made it something else.
        kind = ""
    if kind in ("category", "ordered"):
        levels = pandas.Index(column.levels)
        levels = levels == "true" if detail == "bool" else levels.astype(detail) if detail else levels
        codes = np.nan_to_num(cells, nan=-1).astype(np.int64)
        return pandas.Series(pandas.Categorical.from_codes(codes, levels, kind == "ordered"))
    if kind == "datetime64" or (not kind and column.type in ("date", "datetime")):
        unit, _, zone = (detail or "us").partition(", ")
        cells = cells - offset_of(column) * bool(zone)
        times = pandas.Series(cells.astype("datetime64[us]").astype(f"datetime64[{unit}]"))
        return times.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else times
    if kind == "timedelta64":
        return pandas.Series(cells.astype("timedelta64[us]").astype(column.dtype))
    values = python_values(cells, column)
    if column.type == "category" and kind not in ("", *TEXT_TYPES):  # Numbers that were named as a category.
        return pandas.to_numeric(pandas.Series(values)).astype(kind if None not in values else "float64")
    if kind in ("date", "time"):
        return pandas.Series(values, dtype=object)
    has_missing, kind = None in values, _wide_enough(kind, values, column)
    if kind and not (has_missing and kind.startswith(("int", "uint", "bool"))):
        return pandas.Series(values, dtype=None if kind == "str" else kind)
    example = next((value for value in values if value is not None), "")
    nullable = {bool: "boolean", int: "Int64"}.get(type(example))
    return pandas.Series(values, dtype=nullable if has_missing else None)


def _wide_enough(kind: str, values: list[Any], column: Column) -> str:
    """Fresh ids count on past the source's numbers, and a condition may lie beyond them too."""
    if column.type not in ("id", "whole") or not kind.lower().startswith(("int", "uint", "float")):
        return kind
    known = [value for value in values if value is not None] or [0]
    dtype = np.dtype(kind.lower())
    if dtype.kind == "f":
        exact = 2 ** (np.finfo(dtype).nmant + 1)
        fits = column.type != "id" or max(known) <= exact
    else:
        fits = np.iinfo(dtype).min <= min(known) and max(known) <= np.iinfo(dtype).max
    return kind if fits else "Int64" if kind[0].isupper() else "int64"
