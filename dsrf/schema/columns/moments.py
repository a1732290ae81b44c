"""The zone of a column of times, and the cell that a time from elsewhere has in it."""

import contextlib
import datetime
import re
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from dsrf.schema.columns import DAY, SECOND, SERIAL, SERIAL_1970, Column

_OFFSET = re.compile(r"(?:Z|UTC|GMT|([+-])(\d\d):?(\d\d)?)$")
_NUMBER = re.compile(r"\d+(\.\d*)?")
_MICROSECOND = datetime.timedelta(microseconds=1)
_1970 = datetime.datetime(1970, 1, 1)
_CENTURY = 36_524.25 * DAY


def clock_of(column: Column) -> datetime.timezone | None:
    """The fixed offset from UTC at which the column's cells count, if its spelling names one."""
    return _fixed(column.format) if column.type == "datetime" else None


def zone_of(column: Column) -> datetime.tzinfo | None:
    """The zone in which the source shows its times."""
    if name := zone_name(column):
        return _fixed(name) if _OFFSET.fullmatch(name) else ZoneInfo(name)
    return None


def zone_name(column: Column) -> str:
    """The zone's name in pandas and Arrow; "" if the column has no zone."""
    return (column.dtype.rstrip("]").partition(", ")[2] or offset_text(column)) if clock_of(column) else ""


def offset_text(column: Column) -> str:
    return str(clock_of(column)).removeprefix("UTC") or "UTC"


def offset_of(column: Column) -> int:
    """The microseconds by which a cell is ahead of UTC."""
    clock = clock_of(column)
    return clock.utcoffset(None) // _MICROSECOND if clock else 0


def from_serial(days: Any) -> Any:
    """To the second, since a spreadsheet writes few decimals. Its calendar has a 29 February 1900."""
    return np.round((days + (days < 60) - SERIAL_1970) * (DAY / SECOND)) * SECOND


def in_century(cells: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    """Dates whose year had two digits, each moved by whole centuries to lie nearest the middle of `bounds`."""
    times = cells.astype("datetime64[us]")
    months = times.astype("datetime64[M]")
    centuries = np.nan_to_num((sum(bounds) / 2 - cells) / _CENTURY).round().astype(np.int64)
    moved = (months + 1200 * centuries).astype("datetime64[us]") + (times - months)
    return np.where(np.isnan(cells), np.nan, moved.astype(np.int64))


def time_cell(value: Any, column: Column, bounds: tuple[float, float] | None = None) -> float:
    """The cell for a time object, a text in the column's spelling or in ISO's, or a serial date. Else ValueError.

    A time with no offset is one in the column's zone. `bounds` are those of the training cells.
    """
    text, spelled = str(value).strip(), None
    if isinstance(value, np.datetime64):  # NumPy's times are those of UTC, where pandas has taken their zone off.
        value = value.astype("datetime64[us]").item()
        is_utc = isinstance(value, datetime.datetime) and column.dtype.startswith("datetime64") and clock_of(column)
        text = str(value.replace(tzinfo=datetime.UTC) if is_utc else value)
    elif not isinstance(value, datetime.date | datetime.time):
        spelled = _as_spelled(text, column)
    if column.type == "time":
        clock = spelled.time() if spelled else datetime.time.fromisoformat(re.sub(r"^(?=\d:)", "0", text))
        return float((datetime.datetime.combine(_1970, clock, None) - _1970) // _MICROSECOND)
    if not spelled and _NUMBER.fullmatch(text) and (1 if column.format == SERIAL else 10_000) <= float(text) < 100_000:
        return _cell(_1970 + from_serial(float(text)) * _MICROSECOND, column)
    if spelled and "y" in column.format and bounds:
        return float(in_century(np.array([_cell(spelled, column)]), bounds)[0])
    whole = text + "-01" * (2 - text.count("-")) if re.fullmatch(r"\d{4}(-\d\d)?", text) else text
    return _cell(spelled or datetime.datetime.fromisoformat(whole.removesuffix(".0")), column)


def _as_spelled(text: str, column: Column) -> datetime.datetime | None:
    form = re.sub(r"%\df", "%f", column.format.replace("%-", "%"))
    if re.fullmatch("(%[YymdHMS])+", form):  # As a number, it may have lost a zero or gained a fraction.
        text, width = text.removesuffix(".0"), len(form) + 2 * ("Y" in form)
        if len(text) not in (width, width - ("%Y" not in form[:2])):
            return None
        text = text.zfill(width)
    with contextlib.suppress(ValueError):
        return datetime.datetime.strptime(text, re.sub(r"(Z|[+-]\d\d:?\d\d)$", "%z", form))
    return None


def _cell(time: datetime.datetime, column: Column) -> float:
    zone = zone_of(column)
    if zone is None and time.utcoffset() and column.type == "datetime":
        raise ValueError("the column has no zone")
    offset = time.utcoffset() if time.tzinfo else time.replace(tzinfo=zone).utcoffset()
    shift = offset_of(column) - offset // _MICROSECOND if zone and offset is not None else 0
    return float((time.replace(tzinfo=None) - _1970) // _MICROSECOND + shift)


def _fixed(text: str) -> datetime.timezone | None:
    if not (found := _OFFSET.search(text)):
        return None
    offset = datetime.timedelta(hours=int(found[2] or 0), minutes=int(found[3] or 0))
    return datetime.timezone(-offset if found[1] == "-" else offset) if offset.days == 0 else None
