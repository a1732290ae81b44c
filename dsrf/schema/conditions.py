"""Checking the conditions that a caller gives."""

import datetime
from collections.abc import Hashable
from difflib import get_close_matches
from typing import Any

import numpy as np

from dsrf.errors import InputError
from dsrf.progress import warn_caller
from dsrf.schema.channels import channels_first
from dsrf.schema.columns import Column
from dsrf.schema.columns.moments import time_cell, zone_name
from dsrf.schema.columns.spelling import find_folded
from dsrf.schema.inputs import CONDITION, InputSchema
from dsrf.schema.raw import checked_raw

_TRUTHS = ("false", "true", "no", "yes", "0", "1")
_FAR = 0.25  # Of the training range, beyond either end.


def checked_condition(given: Any, schema: InputSchema) -> np.ndarray:
    """`given` as rows of one input. Typed columns come as float64 cells, and all else in the input's dtype."""
    if schema.is_raw:
        return checked_raw(given, schema)
    values = _cells(given, schema) if schema.columns else _numbers(given, schema)
    if not len(values):
        raise InputError("There are no conditions to sample for. Give at least one.")
    if schema.columns:
        _check_cells(values, schema)
    if "low" in schema.space:
        _warn_if_far(values, schema)
    return values


def _numbers(given: Any, schema: InputSchema) -> np.ndarray:
    if len(schema.shape) == 1 and hasattr(given, "keys") and set(given.keys()) >= set(schema.channels) != set():
        values = _side_by_side([np.atleast_1d(_array(given[name], schema)) for name in schema.channels])
    else:
        values = _array(given, schema)
    shape = schema.shape
    if shape[-1] == 1 and values.shape[1:] == shape[:-1]:
        values = values[..., None]
    values = values[None] if values.shape == shape else values
    if values.shape[1:] != shape or values.dtype.kind not in "fiub" or (schema.is_image and values.dtype != np.uint8):
        raise InputError(
            f"The conditions{_of(schema)} are {values.dtype} of shape {values.shape}, and this model takes "
            f"{schema.describe()}. Give an array of shape (N, {', '.join(map(str, shape))})."
        )
    with np.errstate(over="ignore", invalid="ignore"):
        cast = values.astype(schema.dtype, copy=False)
    is_float = cast.dtype.kind == "f"
    sound = np.isfinite(cast) if is_float else cast == values
    if len(bad := np.flatnonzero(~sound.all(axis=tuple(range(1, values.ndim))))):
        fault = "NaN or an infinity" if is_float else f"a value that is no {schema.dtype}"
        raise InputError(f"Condition {bad[0]}{_of(schema)} (counting from 0) holds {fault}. Fix or remove it.")
    return cast


def _array(given: Any, schema: InputSchema) -> np.ndarray:
    """What a mask hides is missing, and is no value."""
    try:
        return given.astype(np.float64).filled(np.nan) if np.ma.is_masked(given) else np.asarray(given)
    except ValueError:
        raise InputError(
            f"The conditions{_of(schema)} differ in shape. Give {schema.describe()} in each row."
        ) from None


def _side_by_side(columns: list[np.ndarray]) -> np.ndarray:
    if len({column.shape for column in columns} - {(1,)}) > 1:
        raise InputError("The conditions' columns differ in length. Give each one value, or one for every row.")
    return np.stack(np.broadcast_arrays(*columns), axis=1)


def _of(schema: InputSchema) -> str:
    return "" if schema.name == CONDITION else f" for '{schema.name}'"


def _cells(given: Any, taken: InputSchema) -> np.ndarray:
    """From a DataFrame or a mapping of columns by name; or from an array, which holds the cells themselves."""
    schema = taken.columns
    names = [column.name for column in schema]
    if hasattr(given, "keys"):
        if absent := [name for name in names if name not in given]:
            raise InputError(f"The conditions lack the column '{absent[0]}'. Give each of: {', '.join(names)}.")
        return _side_by_side(list(map(_column, (given[name] for name in names), schema, taken.bounds)))
    cells = _array(given, taken)
    cells = cells[:, None] if cells.ndim == len(schema) == 1 else np.atleast_2d(cells)
    if cells.shape[1:] != (len(schema),) or cells.dtype.kind not in "fiub":
        raise InputError(
            f"The conditions are {cells.dtype} of shape {cells.shape}. Give a DataFrame or a dict with the columns "
            f"{', '.join(names)}, or their cells as numbers of shape (N, {len(names)})."
        )
    for column, values in zip(schema, cells.T, strict=True):
        if column.has_levels and not np.isin(values[~np.isnan(values)], np.arange(len(column.levels))).all():
            raise InputError(f"A cell of '{column.name}' is a level's position, from 0 to {len(column.levels) - 1}.")
    return cells.astype(np.float64)


def _check_cells(cells: np.ndarray, schema: InputSchema) -> None:
    """As in an array, every value is finite, but for a missing value where training had some."""
    gaps = np.isnan(cells)
    for wrong, fault in (
        (np.abs(cells) > np.finfo(np.float32).max, "holds an infinity in the column '{}'"),
        (
            gaps & ~np.array(schema.space["has_gaps"]),
            "has NaN in the column '{}', which had no missing value in training",
        ),
    ):
        if wrong.any():
            row, at = np.argwhere(wrong)[0]
            fault = fault.format(schema.columns[at].name)
            raise InputError(f"Condition {row}{_of(schema)} (counting from 0) {fault}. Fix or remove it.")
    for column, values in zip(schema.columns, cells.T, strict=True):
        if column.type in ("whole", "date") and len(rows := np.flatnonzero(values % (column.step or 1) > 0)):
            wanted = "whole numbers" if column.type == "whole" else "days"
            warn_caller(
                f"The column '{column.name}' held only {wanted} in training, and condition {rows[0]}{_of(schema)} "
                "(counting from 0) lies between two. A sample that holds this column has the nearer one."
            )


def _column(given: Any, column: Column, bounds: tuple[float, float] | None) -> np.ndarray:
    # As Python's objects, NumPy's nanoseconds would be plain integers.
    is_timed = isinstance(given, np.ndarray | np.generic) and given.dtype.kind in "mM"
    values = list(np.atleast_1d(given if is_timed else np.asarray(given, object)))
    if not all(isinstance(value, Hashable) for value in values):
        raise InputError(f"The conditions in the column '{column.name}' hold lists. Give one value for each row.")
    known = {value: _cell(value, column, bounds) for value in dict.fromkeys(values)}
    return np.array([known[value] for value in values], np.float64)


def _cell(value: Any, column: Column, bounds: tuple[float, float] | None) -> float:
    if value is None or str(value) in ("", "nan", "NaT", "<NA>"):
        return np.nan
    if column.has_levels:
        return _level(value, column)
    try:
        if column.is_time:
            return time_cell(value, column, bounds)
        if column.is_duration and isinstance(value, datetime.timedelta | np.timedelta64):
            return float(np.timedelta64(value, "us").astype(np.int64))
        number = value.removesuffix(column.unit) if isinstance(value, str) else value
        return float(number - column.origin if isinstance(number, int) else float(number) - column.origin)
    except (TypeError, ValueError, OverflowError):
        wanted = "times in ISO form, such as 2024-01-31 or 12:30" if column.is_time else "numbers"
        wanted += ", with no offset, as in its training data" * (column.type == "datetime" and not zone_name(column))
        raise InputError(f"The condition '{column.name}' cannot be {value!r}. Give it {wanted}.") from None


def _level(value: Any, column: Column) -> int:
    if str(value) in column.levels:
        return column.levels.index(str(value))
    if column.type == "flag" and isinstance(value, bool | np.bool_):
        return int(value)
    number = float(value) if isinstance(value, str) and value.isdecimal() else value
    if number in column.numbers:  # A code that has lost its zeros.
        return column.numbers.index(number)
    if (at := find_folded(str(value), column.levels)) is not None:
        return at
    if column.type == "flag" and str(value).lower() in _TRUTHS:
        return _TRUTHS.index(str(value).lower()) % 2
    known = get_close_matches(str(value), column.levels) or column.levels[:10]
    raise InputError(
        f"The condition '{column.name}' is '{value}', a category that the model never saw. "
        f"Give one that it did, such as {', '.join(known)}."
    )


def _warn_if_far(values: np.ndarray, source: InputSchema) -> None:
    space, schema = source.space, source.columns
    low, high = np.array(space["low"]), np.array(space["high"])
    if space["name"] == "observations":
        by_channel = values.reshape(len(values), -1, len(low)).swapaxes(1, 2)
    else:
        by_channel = channels_first(values, space.get("channels", "first")).reshape(len(values), len(low), -1)
    slack = (_FAR * (high - low) + 1e-6 * np.abs(high))[:, None]
    far = ((by_channel < low[:, None] - slack) | (by_channel > high[:, None] + slack)).any(axis=2)
    if far.any():
        row, at = np.argwhere(far)[0]
        where = f"the column '{schema[at].name}'" if schema else f"channel {at}"
        where += f" ({source.channels[at]})" if len(source.channels) == len(low) else ""
        if not schema or not (schema[at].is_time or schema[at].has_levels):
            origin = schema[at].origin if schema else 0
            where += f", which ran from {low[at] + origin:g} to {high[at] + origin:g}"
        warn_caller(
            f"{far.any(axis=1).sum():,} of {len(values):,} conditions{_of(source)} lie far outside the training range, "
            f"so their samples may be poor. The first is number {row} (counting from 0), in {where}."
        )
