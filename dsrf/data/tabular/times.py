"""How a column spells dates and times. No library gives the spelling back, down to its leading zeros."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsrf.schema.columns import DAY, SECOND, Column, ColumnType
from dsrf.schema.columns.spelling import DIRECTIVE, MONTHS

_ORDERS = ("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%d-%b-%Y", "%d-%b-%y", "%d-%B-%Y", "%Y-%b-%d")
_DATES = (
    *(order.replace("-", mark) for mark in ("-", "/", ".", ". ", " ") for order in _ORDERS),
    *("%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y", "%d. %B %Y", "%d%b%Y", "%Y%m%d", "%Y年%m月%d日"),
)
_CLOCK = re.compile(
    r"(?P<lead>^|T|,? +)\d{1,2}:\d\d(?P<seconds>:\d\d((?P<mark>[.,])(?P<fraction>\d{1,9}))?)?(?P<half> ?[AaPp][Mm])?"
    r"(?P<zone> ?(Z|UTC|GMT|[+-]\d\d(:?\d\d)?))?$"
)
_ANY_CLOCK = (
    r"(?P<H>\d{1,2}):(?P<M>\d\d)(?::(?P<S>\d\d)(?:[.,](?P<f>\d{1,9}))?)?(?: ?(?P<p>[AP]M))?"
    r"(?: ?(?P<zone>Z|UTC|GMT|(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?))?"
)
_FIELDS = {"Y": r"\d{4}", "y": r"\d\d", "m": r"\d{1,2}", "d": r"\d{1,2}", "b": "[a-z]{3}", "B": "[a-z]{3,9}"}
_DIGITS = (
    *("%Y%m%d%H%M%S", "%Y%m%d%H%M", "%Y%m%d%H", "%Y%m%d", "%Y%m"),
    *("%d%m%Y", "%m%d%Y", "%y%m%d", "%d%m%y", "%m%d%y"),
)
_EXAMPLES = 5

LastYear = Callable[[np.ndarray], int]
"""The latest year that a column's years of two digits can mean."""


@dataclass(frozen=True)
class Times:
    type: ColumnType
    format: str
    cells: np.ndarray
    """Microseconds for each text; NaN for one that does not fit."""
    mixes_offsets: bool = False

    @property
    def day_first(self) -> bool | None:
        return day_first(self.format)


def day_first(form: str) -> bool | None:
    """Whether a format has the day before the month; None where its spelling leaves no doubt."""
    return {("d", "m"): True, ("m", "d"): False}.get(tuple(re.findall(r"%-?([a-zA-Z])", form)[:2]))


def day_order(schema: Iterable[Column]) -> bool | None:
    """The `data.day_first` under which a file is read as `schema` was."""
    forms = [column.format for column in schema if column.is_time]
    orders = [*map(day_first, forms), *(False for form in forms if form.endswith("y%m%d"))]
    return next((order for order in orders if order is not None), None)


def readings(texts: list[str], last_year: LastYear, revised: bool) -> Iterator[Times]:
    """`texts` under each spelling that a few of them suggest."""
    tried = set()
    examples = texts[:: max(1, len(texts) // _EXAMPLES)]
    for example in sorted(examples, key=len, reverse=True):
        day = _CLOCK.sub("", example)
        for form in (form for form in ("", *_DATES) if re.fullmatch(_pattern(form), day, re.IGNORECASE)):
            if form not in tried:
                tried.add(form)
                yield _read(texts, form, last_year, revised)


def digit_readings(numbers: np.ndarray, padded: bool, last_year: LastYear) -> Iterator[Times]:
    """Whole numbers under each spelling with no marks. Unless they are `padded`, they have lost a leading zero."""
    for form in _DIGITS:
        rest, parts = numbers, dict.fromkeys("HMS", 0 * numbers) | {"d": 0 * numbers + 1}
        for code in form[::-2]:
            rest, parts[code] = np.divmod(rest, 10_000 if code == "Y" else 100)
        valid = (rest == 0) & (parts["H"] < 24) & (parts["M"] < 60) & (parts["S"] < 60)
        year = parts["Y"] if "Y" in parts else _full_years(parts["y"], valid, last_year)
        days, exists = _days(year, parts["m"], parts["d"])
        valid &= exists & ((year >= 1900) & (year <= 2100) | ("y" in parts))
        if valid.any():
            cells = days + ((parts["H"] * 60 + parts["M"]) * 60 + parts["S"]) * SECOND
            is_short = not padded and (parts[form[1]][valid] < 10).any()
            kind: ColumnType = "datetime" if "H" in form else "date"
            yield Times(kind, f"%-{form[1:]}" if is_short else form, np.where(valid, cells, np.nan))


def _full_years(years: np.ndarray, valid: np.ndarray, last_year: LastYear) -> np.ndarray:
    last = last_year(years[valid])
    return last - (last - years) % 100


def _days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells of these dates, and which of them the calendar has."""
    start = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = start.astype("datetime64[D]") + (day - 1)
    exists = (year >= 1) & (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == start)
    return days.astype(np.int64) * DAY, exists


def _pattern(form: str) -> str:
    """Without marks between them, fields have their full width."""
    fields = _FIELDS | {"m": r"\d\d", "d": r"\d\d"} if form == "%Y%m%d" else _FIELDS
    return DIRECTIVE.sub(lambda found: f"(?P<{found[1]}>{fields[found[1]]})", form.replace(".", r"\."))


def _read(texts: list[str], form: str, last_year: LastYear, revised: bool) -> Times:
    clock = f"(?:(?:T|,? +){_ANY_CLOCK})?" if form else _ANY_CLOCK
    found = pc.extract_regex(pa.array(texts, pa.large_string()), f"(?i)^{_pattern(form)}{clock}$")
    parts = {field.name: part.fill_null("") for field, part in zip(found.type, found.flatten(), strict=True)}

    def number(name: str) -> np.ndarray:
        return pc.utf8_lpad(parts[name], 1, "0").cast(pa.int64()).to_numpy()

    half = pc.utf8_upper(parts["p"]).to_numpy(zero_copy_only=False)
    hour = np.where(half == "", number("H"), number("H") % 12 + 12 * (half == "PM"))
    valid = found.is_valid().to_numpy(zero_copy_only=False) & (hour < 24) & (number("M") < 60) & (number("S") < 60)
    cells = ((hour * 60 + number("M")) * 60 + number("S")) * SECOND
    cells += pc.utf8_rpad(parts["f"], 9, "0").cast(pa.int64()).to_numpy() // 1000
    if form:
        year = number("Y") if "Y" in parts else _full_years(number("y"), valid, last_year)
        days, exists = _days(year, number("m") if "m" in parts else _month_numbers(parts), number("d"))
        valid &= exists
        cells += days

    with_clock = np.flatnonzero(valid & (pc.utf8_length(parts["H"]).to_numpy() > 0))
    if len(with_clock):
        lengths = pc.utf8_length(parts["S"]).to_numpy() + pc.utf8_length(parts["f"]).to_numpy()
        zoned = valid & (pc.utf8_length(parts["zone"]).to_numpy() > 0)
        fullest = with_clock[lengths[with_clock].argmax()]
        named = int(zoned.argmax()) if revised and zoned.any() and not zoned[fullest] else fullest
        signs = np.where(parts["sign"].to_numpy(zero_copy_only=False) == "-", -1, 1)
        offsets = signs * (number("hours") * 60 + number("minutes")) * 60 * SECOND
        # All in the one zone that the spelling names. A time with no offset is taken to be in it.
        cells += (offsets[named] - offsets) * bool(form) * (zoned | (not revised))
        mixes_offsets = len(np.unique(offsets[zoned])) > 1
        kind: ColumnType = "datetime" if form else "time"
        form += _clock_format(texts[fullest]) + parts["zone"][named].as_py().upper() * int(named != fullest)
    else:
        kind, mixes_offsets = "date", False
    for field, codes in (("m", "m"), ("d", "d"), ("H", "HI")):
        if field in parts and (valid & (pc.utf8_length(parts[field]).to_numpy() == 1)).any():
            form = re.sub(f"%([{codes}])", r"%-\1", form)
    return Times(kind, form, np.where(valid, cells, np.nan), mixes_offsets)


def _month_numbers(parts: dict[str, pa.Array]) -> np.ndarray:
    field, length = ("b", 3) if "b" in parts else ("B", None)
    names = pa.array(["", *(name[:length].lower() for name in MONTHS)], pa.large_string())
    return pc.index_in(pc.utf8_lower(parts[field]), names).fill_null(0).to_numpy()


def _clock_format(text: str) -> str:
    found = _CLOCK.search(text.upper())
    assert found
    seconds = ":%S" * bool(found["seconds"]) + (f"{found['mark']}%{len(found['fraction'])}f" if found["mark"] else "")
    hour, half = ("%I", f"{found['half'][:-2]}%p") if found["half"] else ("%H", "")
    return f"{found['lead']}{hour}:%M{seconds}{half}{found['zone'] or ''}"
