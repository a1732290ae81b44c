"""How a dataset was read, in one line."""

import numpy as np

from dsrf.data.dataset import Dataset

_SEEN_VALUES = 2**24
_NAMED_COLUMNS = 20
_ROWS = {"images": "pictures", "points": "points", "array": "arrays"}


def value_range(data: Dataset) -> tuple[float, float]:
    """The lowest and the highest value. Of large data, only evenly spaced rows are read."""
    count = min(len(data), max(1, _SEEN_VALUES // max(1, int(np.prod(data.row_shape)))))
    rows = data.take(np.linspace(0, len(data) - 1, count).round())
    return float(rows.min()), float(rows.max())


def summary(data: Dataset, held_out: int = 0) -> str:
    """`held_out` more rows belong to the same data."""
    start = f"Read {data.name} as {len(data) + held_out:,}"
    if data.schema:
        columns = [f"{column.name} ({column.type})" for column in data.schema[:_NAMED_COLUMNS]]
        more = len(data.schema) - len(columns)
        return f"{start} rows of a table: {', '.join(columns)}" + (f" and {more:,} more columns." if more else ".")
    low, high = value_range(data)
    classes = f", in {len(data.classes):,} classes" if data.classes else ""
    rows = _ROWS.get(data.kind, "windows")
    return f"{start} {rows} of shape {data.row_shape}, with values from {low:.6g} to {high:.6g}{classes}."
