"""Cells as text, spelled as their source spelled them."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dsrf.schema.columns import DAY, SECOND, SERIAL, SERIAL_1970, Column

MONTHS = (
    "January", "February", "March", "April", "May", "June",
    "July", "August", "September", "October", "November", "December",
)  # fmt: skip
DIRECTIVE = re.compile(r"%(-?[a-zA-Z]|\df)")
"""Those of `strftime`, with `%-d` for no leading zero and `%3f` for three digits of a second."""

_GUARD = re.compile(r"'(?=\s*[=+\-@])")


def spell(cells: np.ndarray, column: Column) -> list[str]:
    """The text of each cell. A missing value is the empty string."""
    filled = ~np.isnan(cells)
    texts = np.full(len(cells), "", object)
    texts[filled] = _spell(cells[filled], column)
    return texts.tolist()


def guarded(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula; the apostrophe makes it text."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def unguarded(text: str) -> str:
    return text[1:] if _GUARD.match(text) else text


def folded(text: str) -> str:
    """What stays of a name or a level whoever types it: not its case, its kind of spaces or a closing full stop."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().replace("_", " ").split()).removesuffix(".")


def find_folded(text: str, known: Sequence[str]) -> int | None:
    """The position of the only one of `known` that is `text` typed in another way."""
    key = folded(text)
    found = [at for at, other in enumerate(known) if folded(other) == key]
    return found[0] if len(found) == 1 else None


def _spell(cells: np.ndarray, column: Column) -> Any:
    if column.has_levels:
        return np.array(column.levels, object)[cells.astype(np.int64)]
    if column.is_time and column.format == SERIAL:
        return [f"{days:.6f}".rstrip("0").rstrip(".") for days in (cells / DAY + SERIAL_1970).tolist()]
    if column.is_time:
        return _spell_times(cells, column.format)
    if column.type != "real":
        return [format(int(cell) + column.origin, column.format) + column.unit for cell in cells.tolist()]
    if column.dtype.lower() == "float32":
        return cells.astype(np.float32).astype(str)
    return [format(cell, column.format) + column.unit for cell in (cells + 0.0).tolist()]  # -0 plus 0 is 0.


def _spell_times(cells: np.ndarray, form: str) -> list[str]:
    """Python's own `strftime` varies with the system and the locale."""
    times = cells.astype(np.int64).astype("datetime64[us]")
    years, months, days = (times.astype(f"datetime64[{unit}]") for unit in "YMD")
    year, month, day, clock = (part.astype(np.int64) for part in (years, months - years, days - months, times - days))
    hour = clock // (3600 * SECOND)
    fields: dict[str, Callable[[], np.ndarray]] = {
        "Y": lambda: year + 1970,
        "y": lambda: (year + 1970) % 100,
        "m": lambda: month + 1,
        "B": lambda: np.array(MONTHS)[month],
        "b": lambda: np.array([name[:3] for name in MONTHS])[month],
        "d": lambda: day + 1,
        "H": lambda: hour,
        "I": lambda: (hour + 11) % 12 + 1,
        "p": lambda: np.where(hour < 12, "AM", "PM"),
        "M": lambda: clock // (60 * SECOND) % 60,
        "S": lambda: clock // SECOND % 60,
    }
    values = []

    def placeholder(found: re.Match[str]) -> str:
        code = found[1]
        if code.endswith("f"):
            digits = int(code[:-1] or 6)
            values.append((clock % SECOND * 1000 // 10 ** (9 - digits)).tolist())
            return f"{{:0{digits}}}"
        values.append(fields[code[-1]]().tolist())
        return "{:04}" if code == "Y" else "{:02}" if code in "ymdHIMS" else "{}"

    template = DIRECTIVE.sub(placeholder, form)
    return [template.format(*row) for row in zip(*values, strict=True)]
