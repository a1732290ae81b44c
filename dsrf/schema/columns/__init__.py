"""A table's typed columns. This needs NumPy alone, as an export's sampler does.

A table's rows are one float64 matrix of *cells*, in which NaN is a missing value:

| type | a cell holds |
|---|---|
| real, whole, id | The number, less the column's `origin` |
| category, flag | A position in `levels`. A flag's levels spell false, then true |
| date, datetime | Microseconds since 1970 |
| time | Microseconds since midnight |
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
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
    """One column of a table. A time's cell is microseconds since 1970, or since midnight."""

    name: str
    """A table with no header has the names "column 1" and so on."""
    type: ColumnType
    numeric: bool = False
    """Whether the source spells it as numbers, which puts it in the float32 output `sample`."""
    step: float = 0.0
    """Every cell is a multiple of this; 0 if there is no such number."""
    origin: int = 0
    """Add it to a whole number's cell, which so stays exact past 2^53. For an id it is the first fresh number. Ids
    count from 0 in each batch, so add the rows of earlier batches too."""
    levels: tuple[str, ...] = ()
    """A category's or a flag's cell is a position in this list."""
    numbers: tuple[float, ...] = ()
    """What each level of a numeric category or flag is in `sample`."""
    format: str = ""
    """How the source spells a number, for `format`, or a time, for `strftime`. There `%-d` has no leading zero, `%3f`
    is three digits of a second, and "serial" is a spreadsheet's count of days."""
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
        if column.has_levels:
            numbers[:, place] = level_numbers(column)[np.nan_to_num(numbers[:, place], nan=-1).astype(np.int64)]
        elif column.is_time:
            numbers[:, place] = time_numbers(numbers[:, place], column, np.floor)
        elif column.origin:
            numbers[:, place] += float(column.origin)
    return numbers.astype(np.float32)


def level_numbers(column: Column) -> np.ndarray:
    """The number of each level of a numeric category or flag, and then NaN."""
    return np.array([*column.numbers, np.nan])


def time_numbers(cells: Any, column: Column, floor: Callable[[Any], Any]) -> Any:
    """The numbers that spell these times, such as 31012024. It takes arrays and tensors, and an export traces it."""
    seconds = floor(cells / SECOND)
    if column.format == SERIAL:
        return seconds / 86_400 + SERIAL_1970
    days = floor(seconds / 86_400)
    clock = seconds - days * 86_400
    # Years that start in March have their leap day last. The days count from 1 March of the year 0.
    quarters = 4 * (days + 719_468) + 3
    century = floor(quarters / 146_097)
    quarters = 4 * floor((quarters - century * 146_097) / 4) + 3
    year = floor(quarters / 1461)
    fifths = 5 * floor((quarters - year * 1461) / 4) + 2
    month = floor(fifths / 153)
    wraps = floor(month / 10)
    year, hours, minutes = 100 * century + year + wraps, floor(clock / 3600), floor(clock / 60)
    fields = {"Y": year, "y": year - 100 * floor(year / 100), "m": month + 3 - 12 * wraps}
    fields |= {"d": floor((fifths - month * 153) / 5) + 1, "H": hours, "M": minutes - 60 * hours}
    fields["S"] = clock - 60 * minutes
    first, *others = filter(str.isalpha, column.format or "%Y%m%d")
    return reduce(lambda digits, code: digits * (10_000 if code == "Y" else 100) + fields[code], others, fields[first])


def value_range(cells: np.ndarray) -> tuple[float, float]:
    filled = cells[~np.isnan(cells)]
    return (float(filled.min()), float(filled.max())) if len(filled) else (0.0, 0.0)
