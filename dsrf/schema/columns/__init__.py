"""A table's typed columns. This needs NumPy alone, as an export's sampler does.

A table's rows are one float64 matrix of *cells*, in which NaN is a missing value:

| type | a cell holds |
|---|---|
| real, whole, id | The number, less the column's `origin` |
| category, flag | A position in `levels`. A flag's levels spell false, then true |
| date, datetime | Microseconds since 1970 |
| time | Microseconds since midnight |
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

ColumnType = Literal["real", "whole", "category", "flag", "date", "datetime", "time", "id"]

SECOND = 1_000_000
DAY = 86_400 * SECOND
SERIAL = "serial"
"""The `format` of times that are spelled as a spreadsheet's count of days."""
SERIAL_1970 = 25_569


@dataclass(frozen=True)
class Column:
    name: str
    type: ColumnType
    numeric: bool = False
    """Whether the source spells it as numbers, which puts it in the float32 output `sample`."""
    step: float = 0.0
    """Every cell is a multiple of this; 0 if there is no such number."""
    origin: int = 0
    """What keeps whole numbers past 2^53 exact. For an id it is the first fresh number."""
    levels: tuple[str, ...] = ()
    numbers: tuple[float, ...] = ()
    """What each level of a numeric category or flag is in `sample`."""
    format: str = ""
    """How the source spells a time, for `strftime` unless it is `SERIAL`, or a number, for `format`."""
    unit: str = ""
    """What follows each number, such as " kg"."""
    dtype: str = ""
    """Its type in pandas, where the source had one."""
    reason: str = field(default="", compare=False)
    """Why it has this type."""

    @property
    def has_levels(self) -> bool:
        return self.type in ("category", "flag")

    @property
    def is_time(self) -> bool:
        return self.type in ("date", "datetime", "time")

    @property
    def is_duration(self) -> bool:
        """Whether its whole numbers are microseconds."""
        return self.type == "whole" and self.dtype.startswith("timedelta64")

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> "Column":
        fields: dict[str, Any] = {key: tuple(item) if isinstance(item, list) else item for key, item in record.items()}
        return cls(**fields)


def number_from(first: int, rows: np.ndarray, schema: Sequence[Column]) -> np.ndarray:
    """`rows` with their ids, which count from 0 in each batch, counting on from the row `first`."""
    rows[:, [column.type == "id" for column in schema]] += first
    return rows


def as_numbers(rows: np.ndarray, schema: Sequence[Column]) -> np.ndarray:
    """float32 `(n, d)`: the numeric columns as a reader of numbers alone sees them, so 00501 is 501."""
    places = [at for at, column in enumerate(schema) if column.numeric]
    numbers = rows[:, places]
    for place, column in enumerate(schema[at] for at in places):
        if lookup := number_lookup(column, *value_range(numbers[:, place])):
            low, step, table = lookup
            numbers[:, place] = table[np.nan_to_num((numbers[:, place] - low) / step, nan=-1).astype(np.int64)]
        elif column.origin:
            numbers[:, place] += float(column.origin)
    return numbers.astype(np.float32)


def number_lookup(column: Column, low: float, high: float) -> tuple[float, float, np.ndarray] | None:
    """Where a numeric column's cells are not its numbers: a first cell, a step, and the number at each, then NaN."""
    if column.has_levels:
        return 0, 1, np.array([*column.numbers, np.nan])
    if column.type != "date":
        return None
    days = np.arange(int(low // DAY), int(high // DAY) + 1).astype("datetime64[D]")
    if column.format == SERIAL:
        return low, DAY, np.append(days.astype(np.int64) + SERIAL_1970, np.nan)
    months, years = days.astype("datetime64[M]"), days.astype("datetime64[Y]")
    year, month, day = (part.astype(np.int64) for part in (years, months - years, days - months))
    fields, digits = {"Y": year + 1970, "y": (year + 1970) % 100, "m": month + 1, "d": day + 1}, 0 * day
    for code in filter(str.isalpha, column.format or "%Y%m%d"):
        digits = digits * (10_000 if code == "Y" else 100) + fields[code]
    return low, DAY, np.append(digits, np.nan)


def value_range(cells: np.ndarray) -> tuple[float, float]:
    filled = cells[~np.isnan(cells)]
    return (float(filled.min()), float(filled.max())) if len(filled) else (0.0, 0.0)
