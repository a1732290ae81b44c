"""How a cell spells a number."""

import math
import re
from collections.abc import Iterable

from dsrf.data.tabular.currencies import FIRST_SIGNS, split_currency
from dsrf.errors import InputError

_ENOUGH_VOTES = 100
_MISSING = {"", "-", "--", "?", ".", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "\\n", "inf", "-inf", "+inf"}
_MISSING |= {"infinity", "-infinity", "\u2013", "\u2014", "<na>"}
_MISSING_LEVELS = {"", "?", "NA", "N/A", "n/a", "NaN", "nan", "NaT", "null", "NULL", "\\N", "<NA>"}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u00a0": " ", "\u202f": " ", "\u2009": " "})
_SIGNS |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # Full-width ASCII.
_DIGIT = re.compile(r"\d")
_NO_CURRENCY = re.compile(r"[-+\d.,%() ]*")
_ACCOUNTING = re.compile(r"\((.+)\)|(.+)-")  # Two more ways to write a negative number.
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")
_WRAPPED = re.compile(r"""=?"(.*)"|'(.*?)'?""")  # Quotes, and the two ways to keep a number as text in a spreadsheet.
_PLAIN = re.compile(r"-?\d+(\.\d+)?")
_PLAIN_LINES = re.compile(r"(?:-?[0-9]++(?:\.[0-9]++)?+(?:\0(?!\Z)|\Z))++")
_THOUSANDS_OR_FRACTION = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}(e-2)?")


def _pattern(point: str, groups: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<group>[{groups}])(?:\d{{3}}(?P=group)|\d\d(?P=group))*\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?")


# With no sign yet of the decimal mark, a comma could be either, so it is not accepted.
_PATTERNS = {"point": _pattern(r"\.", ", '"), "comma": _pattern(",", ". '"), None: _pattern(r"\.", " '")}


def tidy(cell: str) -> str:
    return cell.strip() if cell.isascii() else _INVISIBLE.sub("", cell).strip()


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or _SPREADSHEET_ERROR.fullmatch(cell) is not None


def is_missing_level(cell: str) -> bool:
    """Fewer words mean a missing value among text than among numbers: "none" and "-" may well be levels."""
    return cell in _MISSING_LEVELS or (cell.startswith("#") and _SPREADSHEET_ERROR.fullmatch(cell) is not None)


def to_number(cell: str, decimal: str | None) -> float:
    """The value of a cell whose decimal mark is a "point", a "comma" or not known. NaN if it is no number."""
    return float(plain_number(cell, decimal) or math.nan)


def plain_number(cell: str, decimal: str | None) -> str | None:
    """The cell as Python spells a number."""
    text = _bare(cell)
    found = _PATTERNS[decimal].fullmatch(text)
    return text.replace(found["group"] or " ", "").replace(",", ".") if found else None


def are_plain(cells: Iterable[str]) -> bool:
    """Whether all are numbers in the simplest spelling. It takes one call for a whole column."""
    return _PLAIN_LINES.fullmatch("\0".join(cells)) is not None


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    if _PLAIN.fullmatch(cell):
        return True
    text = _bare(cell)
    return bool(_PATTERNS["point"].fullmatch(text) or _PATTERNS["comma"].fullmatch(text))


def unit_of(cell: str) -> str:
    """The currency or the percent sign of a number, or ""."""
    text, currency = _without_currency(cell)
    return currency or "%" * ("%" in text)


def has_later_currency(cell: str) -> bool:
    """Whether the cell is a number only since `data.edition=2`."""
    return _without_currency(cell)[1] not in ("", *FIRST_SIGNS) and is_number(cell)


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def detect_decimal(cells: Iterable[tuple[int, str]], delimiter: str, origin: str) -> str | None:
    """The mark that most of the `(line, cell)` show. A cell such as 1,234 shows neither."""
    votes = {"point": 0, "comma": 0}
    doubtful = None
    for line, cell in cells:
        if cell.isdecimal():
            continue
        if _THOUSANDS_OR_FRACTION.fullmatch(text := _bare(cell)):
            # Where a point groups thousands, spreadsheets separate cells with semicolons.
            if "," in text or delimiter == ";":
                doubtful = doubtful or (line, cell)
        elif len(marks := [mark for mark in votes if _PATTERNS[mark].fullmatch(text)]) == 1:
            votes[marks[0]] += 1
            if votes[marks[0]] == _ENOUGH_VOTES:
                break
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if doubtful:
        raise InputError(
            f"Line {doubtful[0]:,} of {origin} holds {doubtful[1]!r}, which could be thousands or a fraction. "
            "Name the decimal mark: --set data.decimal=point or --set data.decimal=comma."
        )
    return None


def _without_currency(cell: str) -> tuple[str, str]:
    text = tidy(cell)
    if wrapped := _WRAPPED.fullmatch(text):
        text = (wrapped[1] or wrapped[2] or "").strip()
    text = text if text.isascii() else text.translate(_SIGNS)
    return (text, "") if _NO_CURRENCY.fullmatch(text) or not _DIGIT.search(text) else split_currency(text)


def _bare(cell: str) -> str:
    """The cell without what a spreadsheet's number format adds to it."""
    text = _without_currency(cell)[0]
    if negative := _ACCOUNTING.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    return f"{text[:-1].rstrip()}e-2" if text.endswith("%") else text
