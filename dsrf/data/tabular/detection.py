"""What type a column has, and why."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from dsrf.data.reading import SKIP_BAD
from dsrf.data.tabular import dates
from dsrf.data.tabular.cells import Texts, is_text_type
from dsrf.data.tabular.examined import AS_MISSING, Examined, LeftOut
from dsrf.data.tabular.numbers import has_later_currency, is_number, plain_number, to_number
from dsrf.data.tabular.personal import personal_data, personal_levels
from dsrf.data.tabular.raw_table import Grid, RawColumn
from dsrf.data.tabular.units import in_one_unit, trailing_units
from dsrf.errors import InputError
from dsrf.schema.columns import Column
from dsrf.schema.columns.spelling import folded

MAX_LEVELS = 10_000

_FLAGS = (("false", "true"), ("no", "yes"), ("n", "y"), ("f", "t"), ("off", "on"), ("falsch", "wahr"), ("nein", "ja"))
_ID_NAME = re.compile(r"(^|[^a-z])(id|uuid|guid|key|ssn|phone|serial)$|[^a-z](no|nr|number)\.?$", re.IGNORECASE)
_SERIAL_NAME = re.compile(r"(^|id|no|nr|num|number|row|index|record)$", re.IGNORECASE)
_CAMEL_ID = re.compile(r"[a-z](Id|ID|Key|No|Number)$")
_NUMBERED = (
    "order|invoice|account|acct|customer|cust|client|user|member|employee|emp|patient|student|ticket|case|claim|policy"
    "|contract|loan|booking|receipt|transaction|tracking|reference|ref|serial|part|item|product|record|document|badge"
    "|registration|licen[cs]e|session|subject|id"
)
_SURE_ID = rf"({_NUMBERED}) ?(id|no|nr|num|number|#)$|^id ({_NUMBERED})$|(id|uuid|guid|key|serial)$"
_FEW_NUMBERS = 20
_EXACT = 2**53
_MAX_DECIMALS = 9


class Detector(Examined):
    """Types one column."""

    def detect(self, is_asked_for: bool = False) -> tuple[Column, np.ndarray]:
        """The column and its cells. Personal data stays only if the user names its type, or it `is_asked_for`."""
        if self.stated == "ignore":
            raise LeftOut("data.types says so")
        personal = personal_data(self)
        is_wanted = self.stated != "id" and (self.stated or is_asked_for)
        if personal and personal.is_sure and self.settings.revised and not is_wanted:
            return self._withheld(personal.what)
        try:
            column, cells = self._detect()
        except dates.TwoReadings:
            column, cells = self._category("its dates can be read in two ways; data.day_first settles it")
        if np.isnan(cells).all():
            raise LeftOut("it has no values")
        if personal := personal or personal_levels(column.levels):
            self.notes.append(
                f"Personal data: {self.raw.title} {'holds' if personal.is_sure else 'may hold'} {personal.what}, and "
                f"its real values go into the model, export and report. {self.override('ignore')} leaves it out."
            )
        return (replace(column, reason="data.types says so") if self.stated else column), cells

    def _withheld(self, what: str) -> tuple[Column, np.ndarray]:
        """A column of numbers keeps its place in the output. It counts the rows, since an id's bounds are stored."""
        keeps = f"{self.override('category')} keeps them"
        if not (self.raw.numeric or self.stated):
            raise LeftOut(f"it holds {what}, which are personal data; {keeps}")
        if not self.stated:
            self.notes.append(
                f"Personal data: {self.raw.title} holds {what}, which 1, 2, 3 and so on replace. {keeps}."
            )
        column = self.column("id", f"it holds {what}", numeric=self.raw.numeric, step=1, origin=1)
        return column, np.arange(len(self.raw.cells), dtype=np.float64)

    def _detect(self) -> tuple[Column, np.ndarray]:
        kind = self.raw.cells.type
        if pa.types.is_nested(kind) or "binary" in str(kind) or isinstance(kind, pa.BaseExtensionType):
            why = "; only lists of up to 1,024 numbers, all of one length, become columns" * ("list" in str(kind))
            raise LeftOut(f"it holds {kind}{why}")
        if self.raw.dtype.startswith("period"):  # Arrow knows them as an extension only once pandas is loaded.
            raise LeftOut(f"it holds pandas' {self.raw.dtype}")
        if self.stated == "category" or (not self.stated and pa.types.is_dictionary(kind)):
            return self._category("the source says so")
        if self.stated == "flag":
            return self._flag() or self._refuse("holds no pair such as true and false, yes and no, or 1 and 0")
        if self.stated == "id":
            return self._id(None, "")
        if pa.types.is_duration(kind) or (pa.types.is_temporal(kind) and self.stated not in ("real", "whole")):
            return dates.from_type(self)
        if self.stated in dates.ISO:
            found = dates.from_text(self)
            if not (found or self.stated == "time" or len(self.numbers[1])):
                found = dates.from_numbers(self, self.numbers[0])
            return found or self._refuse(f"holds no {self.stated} in a spelling that dsrf knows")
        if pa.types.is_boolean(kind):
            return self._flag() or self._category("")
        if is_text_type(kind) and self.holds(r"[^-+\d.,eE ?]") and (found := self._worded_numbers()):
            return found
        return self._number() or self._flag() or dates.from_text(self) or self._with_unit() or self._text()

    def _worded_numbers(self) -> tuple[Column, np.ndarray] | None:
        """A currency's code that follows every number is a unit like any other, and so samples keep it."""
        texts = self.texts.distinct[: 100 if self.settings.revised else None]
        has_currency = any(map(has_later_currency, texts))
        if (has_currency or (self.stated and not any(map(is_number, texts)))) and (found := self._with_unit()):
            return found
        return self._text() if has_currency and not (self.settings.revised or self.stated) else None

    def _with_unit(self) -> tuple[Column, np.ndarray] | None:
        """Numbers that all end in one word, as "12 kg" does. A few of them serve better as levels."""
        texts = self.texts
        units = trailing_units(texts.distinct) if len(texts.distinct) > _FEW_NUMBERS or self.stated else []
        if len(units) != 1:
            return None
        bare = pa.array([text.removesuffix(units[0]) for text in texts.distinct])
        number = None
        with suppress(dates.TwoReadings):
            number = replace(
                self.with_cells(bare.take(pa.array(texts.codes, mask=texts.codes < 0))), notes=[]
            )._number()
        if number is None or number[0].type not in ("real", "whole"):
            return None
        return replace(number[0], unit=units[0], numeric=False), number[1]

    def _number(self) -> tuple[Column, np.ndarray] | None:
        raw = self.raw
        if not (raw.numeric or self.stated or any(map(is_number, self.texts.distinct[:100]))):
            return None
        values, odd = self.numbers
        if len(odd) and not self._are_missing(values, odd):
            return None
        values = in_one_unit(self, values)
        filled = values[~np.isnan(values)]
        if not len(filled):
            return self._refuse("holds no numbers") if self.stated else None
        if self.stated == "real" or (self.stated is None and (filled != filled.round()).any()):
            return self._as_dates(values) or self._real(values, filled)
        return self._whole(values.round(), filled.round())

    def _as_dates(self, values: np.ndarray) -> tuple[Column, np.ndarray] | None:
        return dates.from_numbers(self, values) if self.settings.revised and not self.stated else None

    def _are_missing(self, values: np.ndarray, odd: np.ndarray) -> bool:
        """Whether the text among numbers stands for missing values. If it looks like a typo, the table is refused."""
        words = Texts.of(self.raw.cells.take(odd)).distinct
        many = len(np.unique(values)) > _FEW_NUMBERS
        if self.stated or (many and len(words) <= min(3, len(odd) / 2) and not re.search(r"\d", "".join(words))):
            self.tell(f"{len(odd):,} cell(s) such as {words[0][:20]!r} {AS_MISSING}.")
            return True
        if self.raw.numeric and (len(odd) == 1 or len(odd) <= min(len(values) / 100, 2 * len(words) - 1)):
            raise odd_cell(self.raw, self.grid, int(odd[0]), typed=True)
        return False

    def _real(self, values: np.ndarray, filled: np.ndarray) -> tuple[Column, np.ndarray]:
        single = pa.types.is_float32(self.raw.cells.type)
        places = _decimals(filled, np.float32 if single else np.float64)
        if places is None:
            return self.column("real", "it has fractions", numeric=self.raw.numeric), values
        examples = list(filter(is_number, self.raw.examples))
        padded = examples and all(re.search(rf"[.,]\d{{{places}}}\D*$", text) for text in examples)
        column = self.column("real", f"it has up to {places} decimal place(s)", numeric=self.raw.numeric)
        return replace(column, step=10.0**-places, format=f".{places}f" if padded else ""), values.round(places)

    def _whole(self, values: np.ndarray, filled: np.ndarray) -> tuple[Column, np.ndarray]:
        column = self.column("whole", "it has whole numbers only", numeric=self.raw.numeric, step=1)
        is_text, large = is_text_type(self.raw.cells.type), np.abs(filled).max() >= _EXACT
        if large:
            if not pa.types.is_integer(self.raw.cells.type) and not (is_text and not self.holds(r"\d[eE]")):
                return self.column("real", "it has very large numbers", numeric=self.raw.numeric), values
            minimum = min(number for number in self._exact if number is not None)
            values = self.texts.by_row(
                [np.nan if number is None else float(number - minimum) for number in self._exact]
            )
            column, filled = replace(column, origin=minimum), values[~np.isnan(values)]
        if self.stated:
            return column, values
        distinct = np.unique(filled)
        if len(distinct) == 2 and distinct.tolist() == [0, 1] and not column.origin and (flag := self._flag()):
            return flag
        is_code = is_text and self.holds(r"^\W*0\d")
        unique = len(distinct) == len(filled) >= _FEW_NUMBERS
        may_be_id = len(distinct) > max(len(filled) / 2, _FEW_NUMBERS / 2)
        is_sure = self.settings.revised and self.is_named(_SURE_ID)
        largest = column.origin + int(distinct[-1])
        if may_be_id and is_sure and not self.is_named("date|day"):
            return self._id(largest, "its name says so, and most values occur once")
        if may_be_id and self._named_as_id and not self.settings.revised:
            return self._guessed_id(largest, "its name says so, and most values occur once")
        if not large and distinct[0] >= 1900_01_01 and distinct[-1] <= 2100_12_31:
            digits = pa.array(values, from_pandas=True).cast(pa.int64()).cast(pa.string())  # No "20240101.0".
            if found := dates.from_text(self.with_cells(digits), min_share=1):
                return found
        # Under a name such as "day", rising numbers may be what the other columns depend on.
        may_count = _SERIAL_NAME.search(self.raw.name) and len(self.grid.columns) > 1
        counts_rows = may_count and bool((np.diff(filled) == 1).all())
        if not large and not counts_rows and (found := self._as_dates(values)):
            return found
        # Numbers that were handed out in turn leave few between them unused. Those of a measurement are scattered.
        if may_be_id and self._named_as_id and (is_sure or is_code or np.ptp(distinct) < 3 * len(distinct)):
            return self._guessed_id(largest, "its name says so, and most values occur once")
        if unique and (is_code or counts_rows or filled.max() >= _EXACT):
            return self._guessed_id(largest, "every value occurs once")
        if (is_code or filled.max() >= _EXACT) and len(distinct) <= MAX_LEVELS:
            return self._category("its codes start with zeros" if is_code else "it holds long codes")
        if len(distinct) > _FEW_NUMBERS and (is_sure or (may_be_id and self._named_as_id)):
            self.tell(
                f"the numbers are learned as a quantity. If they are ids, {self.override('id')} gives fresh ones."
            )
        return replace(column, format=self._width), values

    def _guessed_id(self, largest: int, reason: str) -> tuple[Column, np.ndarray]:
        self.tell(f"the numbers are taken for ids, so samples get fresh ones. To learn them, {self.override('whole')}.")
        return self._id(largest, reason)

    def _id(self, largest: int | None, reason: str) -> tuple[Column, np.ndarray]:
        """Fresh numbers start past the largest, so that none is a real one, unless int64 has no room there."""
        known = [number for number in self._exact if number is not None]
        largest = max(known, default=0) if largest is None else largest
        first = largest + 1 if largest < 2**62 else 1
        column = self.column("id", reason, numeric=self._is_numeric, step=1, origin=first, format=self._width)
        cells = [float((at if number is None else number) - first) for at, number in enumerate(self._exact)]
        return column, self.texts.by_row(cells)

    def _flag(self) -> tuple[Column, np.ndarray] | None:
        texts = self.texts
        if not 1 <= len(texts.distinct) <= 6:
            return None
        words = [re.sub(r"[.,]0*$", "", text.lower()) for text in texts.distinct]
        for pair in (*_FLAGS, ("0", "1")):
            if set(words) == set(pair) or (set(words) < set(pair) and (self.stated or pair == _FLAGS[0])):
                by_count = [(words[at], texts.distinct[at]) for at in np.argsort(texts.counts, kind="stable")]
                levels = tuple(dict(by_count).get(word, word) for word in pair)
                if pa.types.is_boolean(self.raw.cells.type):
                    levels = ("False", "True")
                column = self.column("flag", f"it holds {levels[1]} or {levels[0]}", step=1, levels=levels)
                if self.raw.numeric:
                    column = replace(column, numeric=True, numbers=(0, 1))
                return column, texts.by_row([pair.index(word) for word in words])
        return None

    def _text(self) -> tuple[Column, np.ndarray]:
        counts = self.texts.counts
        once = (counts == 1).sum()
        if len(counts) > MAX_LEVELS:
            raise LeftOut(f"it has more than {MAX_LEVELS:,} distinct texts")
        is_id = self._named_as_id and len(counts) > max(counts.sum() / 2, _FEW_NUMBERS / 2)
        if is_id or 2 * once > counts.sum() or (once > 0.8 * len(counts) and once > _FEW_NUMBERS):
            if 1 < len(units := trailing_units(self.texts.distinct)) <= 5:
                raise LeftOut(f"it mixes the units {' and '.join(map(str.strip, units))}; convert it to one")
            raise LeftOut("most of its texts occur once, as ids and free text do; data.types can keep it")
        merged = self._respelled() if self.settings.revised else self
        return merged._flag() or merged._category(f"it has {len(merged.texts.distinct):,} distinct text(s)")

    def _respelled(self) -> "Detector":
        """With "LEEDS" and "Leeds." as the commoner "Leeds". In "Mb" and "AaBb", the case may be what counts."""
        texts, groups = self.texts, defaultdict[str, list[str]](list)
        for at in np.argsort(-texts.counts, kind="stable"):
            groups[folded(texts.distinct[at])].append(texts.distinct[at])
        usual = {
            text: group[0]
            for key, group in groups.items()
            if len(group) > 1 and len(key) > 2 and not any(re.search("[a-z][A-Z]", text) for text in group[1:])
            for text in group[1:]
        }
        if not usual:
            return self
        odd, common = next(iter(usual.items()))
        example = "" if personal_data(self) or personal_levels([odd]) else f", as {odd[:30]!r} is {common[:30]!r}"
        self.tell(
            f"{len(usual):,} text(s) are taken for another spelling of a level{example}. "
            f"To keep them apart, {self.override('category')}."
        )
        respelled = pa.array([usual.get(text, text) for text in texts.distinct])
        return self.with_cells(respelled.take(pa.array(texts.codes, mask=texts.codes < 0)))

    def _category(self, reason: str) -> tuple[Column, np.ndarray]:
        texts, levels = self.texts, sorted(self.texts.distinct)
        if pa.types.is_dictionary(self.raw.cells.type):  # The source's own levels, in their order.
            listed = pa.chunked_array([self.raw.cells.combine_chunks().dictionary])
            levels = Texts.of(listed).distinct
        if len(levels) > MAX_LEVELS:
            raise LeftOut(f"it has more than {MAX_LEVELS:,} levels")
        places = {level: at for at, level in enumerate(levels)}
        numbers = tuple(to_number(level, self.grid.decimal) for level in levels) if self._is_numeric else ()
        numeric = bool(numbers) and bool(np.isfinite(numbers).all())
        column = self.column("category", reason, numeric=numeric, step=1, levels=tuple(levels))
        return replace(column, numbers=numbers * numeric), texts.by_row([places[text] for text in texts.distinct])

    @property
    def _is_numeric(self) -> bool:
        return self.raw.numeric and not len(self.numbers[1])

    @property
    def _named_as_id(self) -> bool:
        return bool(_ID_NAME.search(self.raw.name) or _CAMEL_ID.search(self.raw.name))

    @cached_property
    def _exact(self) -> list[int | None]:
        """The whole number of each distinct text."""
        plain = (text if text.isdecimal() else plain_number(text, self.grid.decimal) for text in self.texts.distinct)
        return [int(Decimal(text)) if text and abs(float(text)) < 1e39 else None for text in plain]

    @property
    def _width(self) -> str:
        """The format that keeps a code's leading zeros."""
        if not is_text_type(self.raw.cells.type) or not self.holds(r"^\W*0\d"):
            return ""
        return f"0{min(map(len, self.texts.distinct))}d"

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
