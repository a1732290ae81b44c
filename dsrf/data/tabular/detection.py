"""What type a column has, and why."""

import re
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsrf.data.reading import SKIP_BAD
from dsrf.data.tabular.cells import Texts, is_text_type, parse_numbers
from dsrf.data.tabular.numbers import is_number, plain_number, to_number
from dsrf.data.tabular.raw_table import Grid, RawColumn
from dsrf.data.tabular.times import Times, readings
from dsrf.errors import InputError
from dsrf.schema.columns import DAY, SECOND, Column, ColumnType

MAX_LEVELS = 10_000

_FLAGS = (("false", "true"), ("no", "yes"), ("n", "y"), ("f", "t"), ("off", "on"), ("falsch", "wahr"), ("nein", "ja"))
_ID_NAME = re.compile(r"(^|[^a-z])(id|uuid|guid|key|ssn|phone|serial)$|[^a-z](no|nr|number)\.?$", re.IGNORECASE)
_SERIAL_NAME = re.compile(r"(^|id|no|nr|num|number|row|index|record)$", re.IGNORECASE)
_CAMEL_ID = re.compile(r"[a-z](Id|ID|Key|No|Number)$")
_UNIT = re.compile(r"(?<=\d)\D{1,12}$")
_FEW_NUMBERS = 20
_EXACT = 2**53
_MAX_DECIMALS = 9
_CALENDAR = np.array(["0001-01-01", "9999-12-31T23:59:59"], "datetime64[us]").astype(np.int64)
_ISO = {"date": "%Y-%m-%d", "datetime": "%Y-%m-%d %H:%M:%S", "time": "%H:%M:%S"}


class LeftOut(Exception):
    """The column is left out of training, for the reason given."""


@dataclass
class Detector:
    """Types one column. `stated` is the type that the user named, and `notes` gathers what the user should know."""

    raw: RawColumn
    grid: Grid
    stated: str | None
    day_first: bool | None
    notes: list[str] = field(default_factory=list)

    def detect(self) -> tuple[Column, np.ndarray]:
        """The column and its cells."""
        if self.stated == "ignore":
            raise LeftOut("data.types says so")
        column, cells = self._detect()
        if np.isnan(cells).all():
            raise LeftOut("it has no values")
        return (replace(column, reason="data.types says so") if self.stated else column), cells

    def _detect(self) -> tuple[Column, np.ndarray]:
        kind = self.raw.cells.type
        if pa.types.is_nested(kind) or "binary" in str(kind) or isinstance(kind, pa.BaseExtensionType):
            raise LeftOut(f"it holds {kind}")
        if self.raw.dtype.startswith("period"):  # Arrow knows them as an extension only once pandas is loaded.
            raise LeftOut(f"it holds pandas' {self.raw.dtype}")
        if self.stated == "category" or (not self.stated and pa.types.is_dictionary(kind)):
            return self._category("the source says so")
        if self.stated == "flag":
            return self._flag() or self._refuse("holds no pair such as true and false, yes and no, or 1 and 0")
        if self.stated == "id":
            return self._id(None, "")
        if pa.types.is_temporal(kind) and self.stated not in ("real", "whole"):
            return self._native_times()
        if self.stated in _ISO:
            return self._times() or self._refuse(f"holds no {self.stated} in a spelling that dsrf knows")
        if pa.types.is_boolean(kind):
            return self._flag() or self._category("")
        return self._number() or self._flag() or self._times() or self._with_unit() or self._text()

    @cached_property
    def _texts(self) -> Texts:
        return Texts.of(self.raw.cells)

    @cached_property
    def _numbers(self) -> tuple[np.ndarray, np.ndarray]:
        return parse_numbers(self.raw.cells, self.grid.decimal)

    def _column(self, kind: ColumnType, reason: str, **more: Any) -> Column:
        return Column(self.raw.label, kind, dtype=self.raw.dtype, reason=reason, **more)

    def _of(self, cells: pa.Array) -> "Detector":
        return replace(self, raw=replace(self.raw, cells=pa.chunked_array([cells]), examples=()))

    def _with_unit(self) -> tuple[Column, np.ndarray] | None:
        """Numbers that all end in one word, as "12 kg" does. A few of them serve better as levels."""
        texts = self._texts
        found = _UNIT.search(texts.distinct[0]) if len(texts.distinct) > _FEW_NUMBERS else None
        if not found or not all(
            text.endswith(found[0]) and is_number(text[: -len(found[0])]) for text in texts.distinct
        ):
            return None
        bare = pa.array([text.removesuffix(found[0]) for text in texts.distinct])
        number = self._of(bare.take(pa.array(texts.codes, mask=texts.codes < 0)))._number()
        if number is None or number[0].type not in ("real", "whole"):
            return None
        return replace(number[0], unit=found[0], numeric=False), number[1]

    def _number(self) -> tuple[Column, np.ndarray] | None:
        raw = self.raw
        if not (raw.numeric or self.stated or any(map(is_number, self._texts.distinct[:100]))):
            return None
        values, odd = self._numbers
        if len(odd) and not self._are_missing(values, odd):
            return None
        filled = values[~np.isnan(values)]
        if not len(filled):
            return self._refuse("holds no numbers") if self.stated else None
        if self.stated == "real" or (self.stated is None and (filled != filled.round()).any()):
            return self._real(values, filled)
        return self._whole(values.round(), filled.round())

    def _are_missing(self, values: np.ndarray, odd: np.ndarray) -> bool:
        """Whether the text among numbers stands for missing values. If it looks like a typo, the table is refused."""
        words = Texts.of(self.raw.cells.take(odd)).distinct
        many = len(np.unique(values)) > _FEW_NUMBERS
        if self.stated or (many and len(words) <= min(3, len(odd) / 2) and not re.search(r"\d", "".join(words))):
            self.notes.append(f"In {self.raw.title}, {len(odd):,} cell(s) such as {words[0][:20]!r} count as missing.")
            return True
        if self.raw.numeric and (len(odd) == 1 or len(odd) <= min(len(values) / 100, 2 * len(words) - 1)):
            raise odd_cell(self.raw, self.grid, int(odd[0]), typed=True)
        return False

    def _real(self, values: np.ndarray, filled: np.ndarray) -> tuple[Column, np.ndarray]:
        single = pa.types.is_float32(self.raw.cells.type)
        places = _decimals(filled, np.float32 if single else np.float64)
        if places is None:
            return self._column("real", "it has fractions", numeric=self.raw.numeric), values
        examples = list(filter(is_number, self.raw.examples))
        padded = examples and all(re.search(rf"[.,]\d{{{places}}}\D*$", text) for text in examples)
        column = self._column("real", f"it has up to {places} decimal place(s)", numeric=self.raw.numeric)
        return replace(column, step=10.0**-places, format=f".{places}f" if padded else ""), values.round(places)

    def _whole(self, values: np.ndarray, filled: np.ndarray) -> tuple[Column, np.ndarray]:
        column = self._column("whole", "it has whole numbers only", numeric=self.raw.numeric, step=1)
        is_text, large = is_text_type(self.raw.cells.type), np.abs(filled).max() >= _EXACT
        if large:
            if not pa.types.is_integer(self.raw.cells.type) and not (is_text and not self._holds(r"\d[eE]")):
                return self._column("real", "it has very large numbers", numeric=self.raw.numeric), values
            minimum = min(number for number in self._exact if number is not None)
            values = self._texts.by_row([np.nan if number is None else number - minimum for number in self._exact])
            column, filled = replace(column, origin=minimum), values[~np.isnan(values)]
        if self.stated:
            return column, values
        distinct = np.unique(filled)
        if len(distinct) == 2 and distinct.tolist() == [0, 1] and not column.origin and (flag := self._flag()):
            return flag
        is_code = is_text and self._holds(r"^\W*0\d")
        unique = len(distinct) == len(filled) >= _FEW_NUMBERS
        if self._named_as_id and len(distinct) > max(len(filled) / 2, _FEW_NUMBERS / 2):
            return self._id(column.origin + int(distinct[-1]), "its name says so, and most values occur once")
        if not large and distinct[0] >= 1900_01_01 and distinct[-1] <= 2100_12_31:
            digits = pa.array(values, from_pandas=True).cast(pa.int64()).cast(pa.string())  # No "20240101.0".
            if dates := self._of(digits)._times(min_share=1):
                return dates
        # Under a name such as "day", rising numbers may be what the other columns depend on.
        may_count = _SERIAL_NAME.search(self.raw.name) and len(self.grid.columns) > 1
        counts_rows = may_count and bool((np.diff(filled) == 1).all())
        if unique and (is_code or counts_rows or filled.max() >= _EXACT):
            return self._id(column.origin + int(distinct[-1]), "every value occurs once")
        if (is_code or filled.max() >= _EXACT) and len(distinct) <= MAX_LEVELS:
            return self._category("its codes start with zeros" if is_code else "it holds long codes")
        return replace(column, format=self._width), values

    def _id(self, largest: int | None, reason: str) -> tuple[Column, np.ndarray]:
        """Fresh numbers start past the largest, so that none is a real one, unless int64 has no room there."""
        known = [number for number in self._exact if number is not None]
        largest = max(known, default=0) if largest is None else largest
        first = largest + 1 if largest < 2**62 else 1
        column = self._column("id", reason, numeric=self._is_numeric, step=1, origin=first, format=self._width)
        cells = [float((at if number is None else number) - first) for at, number in enumerate(self._exact)]
        return column, self._texts.by_row(cells)

    def _flag(self) -> tuple[Column, np.ndarray] | None:
        texts = self._texts
        if not 1 <= len(texts.distinct) <= 6:
            return None
        words = [re.sub(r"[.,]0*$", "", text.lower()) for text in texts.distinct]
        for pair in (*_FLAGS, ("0", "1")):
            if set(words) == set(pair) or (set(words) < set(pair) and (self.stated or pair == _FLAGS[0])):
                by_count = [(words[at], texts.distinct[at]) for at in np.argsort(texts.counts, kind="stable")]
                levels = tuple(dict(by_count).get(word, word) for word in pair)
                if pa.types.is_boolean(self.raw.cells.type):
                    levels = ("False", "True")
                column = self._column("flag", f"it holds {levels[1]} or {levels[0]}", step=1, levels=levels)
                if self.raw.numeric:
                    column = replace(column, numeric=True, numbers=(0, 1))
                return column, texts.by_row([pair.index(word) for word in words])
        return None

    def _times(self, min_share: float = 0.95) -> tuple[Column, np.ndarray] | None:
        texts = self._texts
        counts = texts.counts
        options = [(counts[~np.isnan(times.cells)].sum(), times) for times in readings(texts.distinct)]
        if self.day_first is not None:
            best = max((count for count, _ in options), default=0)
            options = [item for item in options if item[1].day_first in (None, self.day_first) or item[0] == best]
            options.sort(key=lambda item: item[1].day_first != self.day_first)
        count, times = max(options, key=lambda item: item[0], default=(0, None))
        if times is None or count < max(1, counts.sum() * (0.5 if self.stated else min_share)):
            return None
        rivals = [other for fits, other in options if fits == count and other.day_first not in (None, times.day_first)]
        if rivals and self.day_first is None and not np.array_equal(rivals[0].cells, times.cells, equal_nan=True):
            if "." not in times.format[:4]:  # With points between them, the day comes first everywhere.
                return self._doubtful_dates(times, rivals[0])
            self.notes.append(f"In {self.raw.title} the day is taken to come first. Else --set data.day_first=false.")
        if count < counts.sum():
            first = texts.distinct[np.isnan(times.cells).argmax()]
            unread = counts.sum() - count
            self.notes.append(
                f"In {self.raw.title}, {unread:,} cell(s) such as {first[:30]!r} are no dates, and count as missing."
            )
        numeric = self.raw.numeric and times.format == "%Y%m%d"
        column = self._column(times.type, f"it is spelled {times.format}", numeric=numeric, format=times.format)
        return replace(column, step=_time_step(times.cells)), texts.by_row(times.cells)

    def _doubtful_dates(self, times: Times, rival: Times) -> tuple[Column, np.ndarray]:
        example = self._texts.distinct[int((np.nan_to_num(times.cells - rival.cells) != 0).argmax())]
        doubt = (
            f"{example!r} could have its day or its month first. "
            "Say which: --set data.day_first=true or --set data.day_first=false"
        )
        if self.stated:
            raise InputError(f"In {self.raw.title} of {self.grid.origin}, {doubt}.")
        if times.type != "date":
            raise LeftOut(doubt)
        self.notes.append(f"In {self.raw.title}, {doubt}. Until then it is a category, and gets no new dates.")
        return self._category("its dates can be read in two ways; data.day_first settles it")

    def _native_times(self) -> tuple[Column, np.ndarray]:
        cells, kind = self.raw.cells, self.raw.cells.type
        types = {"timestamp": "datetime", "date": "date", "time": "time", "duration": "whole"}
        name: Any = next(types[prefix] for prefix in types if str(kind).startswith(prefix))
        zone = getattr(kind, "tz", None)
        target = {"time": pa.time64("us"), "whole": pa.duration("us")}.get(name, pa.timestamp("us", zone))
        values = cells.cast(target, safe=False).cast(pa.int64()).cast(pa.float64(), safe=False).to_numpy()
        # float64 would round the calendar's very last microsecond up, past its end.
        values = np.where(values - _CALENDAR[1] <= SECOND, values.clip(max=_CALENDAR[1]), values)
        if name in ("date", "datetime") and (beyond := (values < _CALENDAR[0]) | (values > _CALENDAR[1])).any():
            self.notes.append(
                f"In {self.raw.title}, {beyond.sum():,} cell(s) lie outside the years 1 to 9999, and count as missing."
            )
            values = np.where(beyond, np.nan, values)
        step = _time_step(values)
        form = _ISO.get(name, "") + (".%6f" if step % 10**6 and name != "whole" else "") + ("Z" if zone else "")
        return self._column(name, "the source says so", step=step, format=form), values

    def _text(self) -> tuple[Column, np.ndarray]:
        counts = self._texts.counts
        once = (counts == 1).sum()
        if len(counts) > MAX_LEVELS:
            raise LeftOut(f"it has more than {MAX_LEVELS:,} distinct texts")
        is_id = self._named_as_id and len(counts) > max(counts.sum() / 2, _FEW_NUMBERS / 2)
        if is_id or 2 * once > counts.sum() or (once > 0.8 * len(counts) and once > _FEW_NUMBERS):
            raise LeftOut("most of its texts occur once, as ids and free text do; data.types can keep it")
        return self._category(f"it has {len(counts):,} distinct text(s)")

    def _category(self, reason: str) -> tuple[Column, np.ndarray]:
        texts, levels = self._texts, sorted(self._texts.distinct)
        if pa.types.is_dictionary(self.raw.cells.type):  # The source's own levels, in their order.
            listed = pa.chunked_array([self.raw.cells.combine_chunks().dictionary])
            levels = Texts.of(listed).distinct
        if len(levels) > MAX_LEVELS:
            raise LeftOut(f"it has more than {MAX_LEVELS:,} levels")
        places = {level: at for at, level in enumerate(levels)}
        numbers = tuple(to_number(level, self.grid.decimal) for level in levels) if self._is_numeric else ()
        numeric = bool(numbers) and bool(np.isfinite(numbers).all())
        column = self._column("category", reason, numeric=numeric, step=1, levels=tuple(levels))
        return replace(column, numbers=numbers * numeric), texts.by_row([places[text] for text in texts.distinct])

    @property
    def _is_numeric(self) -> bool:
        return self.raw.numeric and not len(self._numbers[1])

    @property
    def _named_as_id(self) -> bool:
        return bool(_ID_NAME.search(self.raw.name) or _CAMEL_ID.search(self.raw.name))

    @cached_property
    def _exact(self) -> list[int | None]:
        """The whole number of each distinct text."""
        plain = (text if text.isdecimal() else plain_number(text, self.grid.decimal) for text in self._texts.distinct)
        return [int(Decimal(text)) if text and abs(float(text)) < 1e39 else None for text in plain]

    @property
    def _width(self) -> str:
        """The format that keeps a code's leading zeros."""
        if not is_text_type(self.raw.cells.type) or not self._holds(r"^\W*0\d"):
            return ""
        return f"0{min(map(len, self._texts.distinct))}d"

    def _holds(self, pattern: str) -> bool:
        return bool(pc.any(pc.match_substring_regex(self.raw.cells, pattern)).as_py())

    def _refuse(self, fault: str) -> Any:
        raise InputError(
            f"data.types calls {self.raw.title} of {self.grid.origin} '{self.stated}', but it {fault}. "
            "Name another type, such as category."
        )


def odd_cell(raw: RawColumn, grid: Grid, row: int, typed: bool) -> InputError:
    """The refusal of a cell among numbers that is neither a number nor a missing value."""
    cell = str(raw.cells[row].as_py()).strip()
    fault, remedy = "which is not a finite number", "choose other --columns"
    if is_number(cell) and np.isnan(to_number(cell, grid.decimal)):
        fault, remedy = (
            "with a decimal mark unlike the other cells'",
            "name the mark with --set data.decimal=point or comma",
        )
    elif typed:
        remedy = f"count such cells as missing with --set data.types.{raw.position + 1}=real"
    return InputError(
        f"{grid.place(row).capitalize()} of {grid.origin} holds {cell[:40]!r} in {raw.title}, {fault}. "
        f"Fix it, {remedy}, or leave out such rows with {SKIP_BAD}."
    )


def _decimals(values: np.ndarray, precision: type[np.floating]) -> int | None:
    """The fewest decimal places that hold every value, if they are fewer than the precision has to offer."""
    room = 10.0 ** np.finfo(precision).precision / max(np.abs(values).max(), 1e-300)
    for places in range(_MAX_DECIMALS + 1):
        if 10**places > room:
            break
        if all((part.round(places).astype(precision) == part).all() for part in (values[:100], values)):
            return places
    return None


def _time_step(cells: np.ndarray) -> float:
    return float(np.gcd.reduce(np.append(cells[~np.isnan(cells)] % DAY, DAY).astype(np.int64)))
