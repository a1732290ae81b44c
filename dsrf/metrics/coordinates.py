"""Rows as vectors in which distances mean something, whatever the data's units."""

import math
from collections.abc import Callable

import numpy as np

from dsrf.data import Dataset
from dsrf.metrics.points import column_units
from dsrf.metrics.scores import pick_rows
from dsrf.schema.channels import channels_first

_LEVEL_AXES = 32
_SAMPLED_VALUES = 2**20
_MAX_VALUES, _MAX_PIXEL_VALUES = 4096, 3 * 64 * 64

Coordinates = Callable[[np.ndarray], np.ndarray]


def coordinates(data: Dataset) -> Coordinates:
    """The map for rows like those of `data`. The columns that a table is given take no part."""
    if data.kind == "images":
        return lambda batch: some_values(batch, _MAX_PIXEL_VALUES) / 255
    if data.kind == "array":
        standardised = channel_units(data)
        return lambda batch: some_values(standardised(batch), _MAX_VALUES)
    rows = data.take(pick_rows(data, 50_000))
    if data.kind == "table":
        return _typed(data, rows)
    mean, scale = column_units(rows)
    return lambda batch: ((batch - mean) / scale).reshape(len(batch), -1)


def channel_units(data: Dataset) -> Coordinates:
    """The map from an array's rows to `(n, C, *sides)`, in units of each channel's standard deviation."""
    layout = data.channels or "none"
    rows = channels_first(data.take(pick_rows(data, max(16, _SAMPLED_VALUES // math.prod(data.row_shape)))), layout)
    units = column_units(np.moveaxis(rows, 1, -1).reshape(-1, rows.shape[1]))
    mean, scale = (values.reshape(-1, *[1] * (rows.ndim - 2)) for values in units)
    return lambda batch: ((channels_first(batch, layout) - mean) / scale).astype(np.float32)


def some_values(rows: np.ndarray, max_count: int) -> np.ndarray:
    """At most `max_count` values of each row, from the same random positions, which keeps distances in proportion."""
    flat = rows.reshape(len(rows), -1)
    if flat.shape[1] <= max_count:
        return flat
    return flat[:, np.sort(np.random.default_rng(0).choice(flat.shape[1], max_count, replace=False))]


def _typed(training: Dataset, rows: np.ndarray) -> Coordinates:
    maps = []
    for at, column in enumerate(training.schema):
        if column.type != "id" and at not in training.given_columns:
            maps.append((at, _levels(len(column.levels)) if column.has_levels else _values(rows[:, at])))
    return lambda batch: np.concatenate([place(batch[:, at]) for at, place in maps], axis=1)


def _levels(count: int) -> Coordinates:
    """Points 1 apart, or nearly so where there are many. The last two are for an unknown level and a missing value."""
    many = count + 2 > _LEVEL_AXES
    points = np.random.default_rng(0).normal(size=(count + 2, _LEVEL_AXES)) if many else np.eye(count + 2)
    points /= math.sqrt(2) * np.linalg.norm(points, axis=1, keepdims=True)
    return lambda cells: points[np.nan_to_num(cells, nan=-1).astype(np.int64)]


def _values(known: np.ndarray) -> Coordinates:
    filled = known[~np.isnan(known)]
    mean, scale = column_units(filled) if len(filled) else (0, 1)
    return lambda cells: np.stack([np.nan_to_num((cells - mean) / scale), np.isnan(cells)], axis=1)
