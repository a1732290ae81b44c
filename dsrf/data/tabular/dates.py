"""Whether a column holds dates or times: as text, as digits, as a spreadsheet's serial numbers or by its type."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dsrf.data.tabular.cells import is_text_type
from dsrf.data.tabular.examined import AS_MISSING, Examined, LeftOut, Typed
from dsrf.data.tabular.times import Times, digit_readings, readings
from dsrf.errors import InputError
from dsrf.schema.columns import DAY, SECOND, SERIAL, SERIAL_1970
from dsrf.schema.columns.moments import from_serial, offset_text
from dsrf.schema.columns.spelling import spell

ISO = {"date": "%Y-%m-%d", "datetime": "%Y-%m-%d %H:%M:%S", "time": "%H:%M:%S"}

_CALENDAR = np.array(["0001-01-01", "9999-12-31T23:59:59"], "datetime64[us]").astype(np.int64)
_BIRTH = r"born|birth\w*|dob|geb\w*|naissance|nacimiento"
_FUTURE = r"exp|expir\w+|due|until|matur\w+|ends?|deadline|renew\w*|valid|retire\w*"
_DATE = r"\w*(?<!up)(?<!candi)(?<!man)date|\w*datum|datetime|timestamp|fecha|dob|birthday|born"
_EVENT = (
    r"day|dt|time|when|month|period|at$|on$|start|end|from|until|since|due|expiry|birth|created|updated|modified|placed"
    r"|ordered|booked|shipped|delivered|hired|joined|opened|closed|started|ended|issued|posted|registered|admitted"
    r"|visit|arrival|departure|check ?(in|out)|signup|deadline|discharged?|recorded|observed"
)
_MEASURE = (
    r"to date|days|count|amount|total|sum|price|cost|sales|revenue|salary|income|balance|per|ms|sec|seconds|steps|qty"
)
_FEW, _MANY = 5, 20
# Serial numbers: of 1990 to 2035, where most records lie, and of 1910 to 2100.
_RECENT, _PLAUSIBLE = (32874, 49675), (3654, 73051)
# These are fixed, and not taken from the clock, so that a file is always read the same way.
_PRESENT, _SPREADSHEET_PIVOT, _HORIZON, _POSIX_PIVOT = 2026, 2029, 2055, 2068


class TwoReadings(Exception):
    """The dates could have their day or their month first, and are a category until the user says which."""


def from_text(subject: Examined, min_share: float = 0.95) -> Typed | None:
    texts, day_first = subject.texts, subject.settings.day_first
    counts = texts.counts
    found = readings(texts.distinct, partial(_last_year, subject), subject.settings.revised)
    options = [(counts[~np.isnan(times.cells)].sum(), times) for times in found]
    if day_first is not None:
        best = max((count for count, _ in options), default=0)
        options = [item for item in options if item[1].day_first in (None, day_first) or item[0] == best]
        options.sort(key=lambda item: item[1].day_first != day_first)
    count, times = max(options, key=lambda item: item[0], default=(0, None))
    if times is None or count < max(1, counts.sum() * (0.5 if subject.stated else min_share)):
        return None
    rivals = [other for fits, other in options if fits == count and other.day_first not in (None, times.day_first)]
    if rivals and day_first is None and not np.array_equal(rivals[0].cells, times.cells, equal_nan=True):
        if "." not in times.format[:4]:  # With points between them, the day comes first everywhere.
            raise _doubt(subject, times, rivals[0])
        subject.notes.append(f"In {subject.raw.title} the day is taken to come first. Else --set data.day_first=false.")
    column, cells = _typed(subject, times, numeric=subject.raw.numeric and times.format == "%Y%m%d")
    if times.mixes_offsets and times.type == "time":
        subject.tell("the times have several offsets from UTC. Each keeps its own clock, and all get one offset.")
    elif times.mixes_offsets:
        zone = offset_text(column)
        subject.tell(
            f"the times have several offsets from UTC. Each keeps its instant, and is written at {zone}. "
            "To learn the local clock, remove the offsets from the file."
        )
        if subject.settings.revised and not column.dtype:
            column = replace(column, dtype=f"datetime64[us, {zone}]")
    return column, cells


def from_numbers(subject: Examined, values: np.ndarray) -> Typed | None:
    """Dates such as 31012024 or 45322. The fewer numbers a spelling rules out, the more the name has to say."""
    filled = values[~np.isnan(values)]
    if not len(filled) or (not subject.stated and filled.max() < _PLAUSIBLE[0]):
        return None
    if is_text_type(subject.raw.cells.type) and subject.holds(r"[\p{Sc}%]|\pL.*\d|\d.*\pL"):  # Money or shares.
        return None
    is_measure = subject.is_named(_MEASURE) and not subject.stated
    is_date = bool(subject.stated) or (subject.is_named(_DATE) and not is_measure)
    is_event = is_date or (subject.is_named(_EVENT) and not is_measure)
    is_whole = bool((filled == filled.round()).all())
    known = filled[filled != 0]  # Programs write 0 for no date.
    if not len(known):
        return None
    low, high = (1, np.inf) if subject.stated else _PLAUSIBLE if is_date else _RECENT
    is_serial = low <= known.min() and known.max() < min(high, _CALENDAR[1] / DAY + SERIAL_1970)
    is_serial &= bool(subject.stated) or np.median(known) >= 10_000
    # Five digits are a date that has lost a zero only where longer ones stand beside them.
    may_be_digits = is_whole and not is_measure and 10_100 <= np.median(known) < 10**14 and known.max() >= 100_000
    if may_be_digits and (dates := _from_digits(subject, is_event)):
        return dates
    if is_serial and is_event and (is_date or not subject.is_named("time") or not is_whole):
        return _from_serial(subject, values)
    if is_serial and not is_measure and len(np.unique(known)) >= _FEW:
        subject.tell(
            f"numbers such as {known[0]:.10g} are learned as numbers, but could be a spreadsheet's dates "
            f"({_day(from_serial(known[0]))}). If they are, {subject.override('date')}."
        )
    return None


def from_type(subject: Examined) -> Typed:
    cells, kind = subject.raw.cells, subject.raw.cells.type
    types = {"timestamp": "datetime", "date": "date", "time": "time", "duration": "whole"}
    name: Any = next(types[prefix] for prefix in types if str(kind).startswith(prefix))
    zone = getattr(kind, "tz", None)
    target = {"time": pa.time64("us"), "whole": pa.duration("us")}.get(name, pa.timestamp("us", zone))
    values = cells.cast(target, safe=False).cast(pa.int64()).cast(pa.float64(), safe=False).to_numpy()
    # float64 would round the calendar's very last microsecond up, past its end.
    values = np.where(values - _CALENDAR[1] <= SECOND, values.clip(max=_CALENDAR[1]), values)
    if name in ("date", "datetime") and (beyond := (values < _CALENDAR[0]) | (values > _CALENDAR[1])).any():
        subject.tell(f"{beyond.sum():,} cell(s) lie outside the years 1 to 9999, and {AS_MISSING}.")
        values = np.where(beyond, np.nan, values)
    step = _step(values)
    form = ISO.get(name, "") + (".%6f" if step % 10**6 and name != "whole" else "") + ("Z" if zone else "")
    return subject.column(name, "the source says so", step=step, format=form), values


def _from_digits(subject: Examined, is_named: bool) -> Typed | None:
    texts, day_first = subject.texts, subject.settings.day_first
    numbers = np.zeros(len(texts.distinct) + 1)
    numbers[texts.codes] = np.nan_to_num(subject.numbers[0])
    numbers = numbers[:-1].clip(0, 10**15).astype(np.int64)
    counts = texts.counts * ~np.isin(numbers, (0, 999_999, 99_999_999, 99_991_231))  # These say "none" or "never".
    padded = is_text_type(subject.raw.cells.type) and subject.holds(r"^\W*0\d")
    options = [
        (counts[~np.isnan(times.cells)].sum(), times)
        for times in digit_readings(numbers, padded, partial(_last_year, subject))
        if is_named or _fills_the_calendar(times)
    ]
    best = max((count for count, _ in options), default=0)
    if best < max(1, counts.sum() * (0.5 if subject.stated else 0.95)):
        return None
    fitting = [times for count, times in options if count == best]
    if "%Y" not in fitting[0].format[:2]:
        fitting = [times for times in fitting if day_first in (None, bool(times.day_first))] or fitting
        # 240131 could be in 2024 or in 2031. Days that are taken for years spread over decades.
        fitting.sort(key=_span)
        rivals = [
            times
            for times in fitting[1:]
            if _span(times) < 3 * _span(fitting[0]) + 366 * DAY
            and bool(times.day_first) != bool(fitting[0].day_first)
            and not np.array_equal(times.cells, fitting[0].cells, equal_nan=True)
        ]
        if rivals:
            raise _doubt(subject, fitting[0], rivals[0])
    times = fitting[0]
    if not subject.stated:
        at = int(np.isfinite(times.cells).argmax())
        subject.tell(
            f"{texts.distinct[at]} is read as the date {_day(times.cells[at])}. "
            f"If these are no dates, {subject.override('whole')}."
        )
    return _typed(subject, times, numeric=subject.raw.numeric)


def _from_serial(subject: Examined, values: np.ndarray) -> Typed:
    cells = from_serial(np.where(values == 0, np.nan, values))
    first = int(np.isfinite(cells).argmax())
    if not subject.stated:
        subject.tell(
            f"{values[first]:.10g} is read as a spreadsheet's date, {_day(cells[first])}. "
            f"If these are no dates, {subject.override('real' if np.nansum(values % 1) else 'whole')}."
        )
    if zeros := (values == 0).sum():
        subject.tell(f"{zeros:,} cell(s) hold 0, which is no date, and {AS_MISSING}.")
    step = _step(cells)
    kind: Any = "date" if step == DAY else "datetime"
    return subject.column(kind, "it holds serial dates", numeric=subject.raw.numeric, step=step, format=SERIAL), cells


def _typed(subject: Examined, times: Times, numeric: bool) -> Typed:
    texts, unread = subject.texts, np.isnan(times.cells)
    if unread.any():
        first = texts.distinct[unread.argmax()]
        subject.tell(f"{texts.counts[unread].sum():,} cell(s) such as {first[:30]!r} are no dates, and {AS_MISSING}.")
    reason, step = f"it is spelled {times.format}", _step(times.cells)
    column = subject.column(times.type, reason, numeric=numeric, step=step, format=times.format)
    if "y" in times.format and subject.settings.last_year is None:
        ends = np.array([np.nanmin(times.cells), np.nanmax(times.cells)])
        first_year, last_year = map(int, spell(ends, replace(column, format="%Y")))
        if first_year <= _POSIX_PIVOT - 100 or last_year > _PRESENT or subject.is_named(_BIRTH):
            subject.tell(
                f"years of two digits are read as {first_year} to {last_year}. "
                "Otherwise name the latest that they can mean: --set data.last_year=YEAR."
            )
    return column, texts.by_row(times.cells)


def _last_year(subject: Examined, years: np.ndarray) -> int:
    """The latest year that the two digits of `years` mean. Years that run on without a break share a century."""
    if subject.settings.last_year or not subject.settings.revised:
        return subject.settings.last_year or _POSIX_PIVOT
    is_birth = subject.is_named(_BIRTH)
    if subject.is_named(_FUTURE) and not is_birth:
        return _POSIX_PIVOT
    pivot, present = _PRESENT if is_birth else _SPREADSHEET_PIVOT, set(np.unique(years).tolist())

    def break_from(step: int) -> int | None:
        """The nearest year after which three in a row are absent."""
        tried = range(pivot, pivot + 100 * step, step)
        return next((year for year in tried if present.isdisjoint((year + on) % 100 for on in (1, 2, 3))), None)

    later, earlier = break_from(1), break_from(-1)
    if later is None or earlier is None or present.isdisjoint((pivot - back) % 100 for back in range(3)):
        return pivot
    if later <= (pivot if is_birth else _HORIZON):
        return later
    return earlier if earlier >= 2000 else pivot


def _fills_the_calendar(times: Times) -> bool:
    """Whether the values are too many and too varied to be dates by chance."""
    days = np.unique(times.cells[~np.isnan(times.cells)]).astype("datetime64[us]")
    months = days.astype("datetime64[M]")
    if "%Y" in times.format and "d" in times.format:
        return len(days) >= _MANY / 2
    has_late_days = "d" not in times.format or (days - months).max(initial=0) > np.timedelta64(_MANY, "D")
    return len(days) >= _MANY and len(np.unique(months.astype(np.int64) % 12)) >= 6 and bool(has_late_days)


def _doubt(subject: Examined, times: Times, rival: Times) -> Exception:
    example = subject.texts.distinct[int((np.nan_to_num(times.cells - rival.cells) != 0).argmax())]
    doubt = (
        f"{example!r} could have its day or its month first. "
        "Say which: --set data.day_first=true or --set data.day_first=false"
    )
    if subject.stated:
        return InputError(f"In {subject.raw.title} of {subject.grid.origin}, {doubt}.")
    if times.type != "date":
        return LeftOut(doubt)
    subject.tell(f"{doubt}. Until then it is a category, and gets no new dates.")
    return TwoReadings()


def _span(times: Times) -> float:
    return float(np.nanmax(times.cells) - np.nanmin(times.cells))


def _day(cell: Any) -> str:
    return str(np.datetime64(int(cell), "us").astype("datetime64[D]"))


def _step(cells: np.ndarray) -> float:
    return float(np.gcd.reduce(np.append(cells[~np.isnan(cells)] % DAY, DAY).astype(np.int64)))
