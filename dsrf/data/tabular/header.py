"""Which of a table's first rows is its header, and the names in it."""

import re
import unicodedata
from itertools import pairwise

from dsrf.data.tabular.numbers import is_number, is_text
from dsrf.data.tabular.rows import Row
from dsrf.errors import InputError
from dsrf.schema.columns.spelling import unguarded

_YEAR = re.compile(r"(19|20)\d\d")
_DATE = re.compile(r"\d+[-/.:]\d+[-/.:]\d+")


def find_header(
    rows: list[Row], regular: list[list[str]], numeric: list[int], stated: bool | None, origin: str, notes: list[str]
) -> Row | None:
    """The header among the first `rows`. `regular` are those of the usual width, and `stated` is `data.header`."""
    if stated is False:
        return None
    start = next((at for at, row in enumerate(rows) if is_data(row, numeric)), len(rows) - 1)
    header = _worded_header(rows[:start], regular)
    if header is None:
        if not stated and not _numbers_its_columns(rows[start], rows[start + 1 :], numeric):
            return None
        if not stated:
            notes.append(f"Line {rows[start].line} is taken as the header. --set data.header=false makes it data.")
        return rows[start]
    values = [cell for at in numeric for cell in header.cells[at : at + 1] if _is_value(cell)]
    if not stated and not all(map(_YEAR.fullmatch, values)):
        raise InputError(
            f"Line {header.line} of {origin} has both text and numbers above the numeric columns, so it could be the "
            "header or a bad row. Say which: --set data.header=true or --set data.header=false."
        )
    return header


def header_above_text(regular: list[Row], stated: bool | None, notes: list[str]) -> Row | None:
    """With no numbers to go by, the first row is the header unless it holds what the rows below it hold."""
    first, *below = regular
    if stated is None:
        named = [(at, cell) for at, cell in enumerate(first.cells) if cell]
        if sum(row.cells == first.cells for row in below) <= max(1, len(below) / 20):  # The header of a second page.
            below = [row for row in below if row.cells != first.cells]
        repeats = sum(any(row.cells[at] == cell for row in below) for at, cell in named)
        stated = 2 * repeats < len(named) and not any(_DATE.match(cell) for _, cell in named)
        if not stated:
            notes.append(f"Line {first.line} is taken as data. --set data.header=true makes it the header.")
    return first if stated else None


def column_names(header: Row, regular: list[list[str]], origin: str) -> list[str]:
    width = len(regular[0])
    cells = header.cells if header.cells[0] == "#" and len(header.cells) == width else _uncommented(header)
    names = [unicodedata.normalize("NFC", unguarded(cell)) for cell in cells]
    if any(cell for cells in regular for cell in cells[len(names) :]):
        first = [cells[0] for cells in regular]
        if len(names) + 1 == width and (counts_rows(first) or all(map(is_text, first))):
            return ["", *names]  # R gives its column of row names no name.
        raise InputError(
            f"The header on line {header.line} of {origin} has {len(names)} cells, and the rows have {width}. "
            "Name every column, or put quotes around numbers that hold the delimiter."
        )
    return names + [""] * (width - len(names))


def is_data(row: Row, numeric: list[int]) -> bool:
    """Whether `row` has a number, and no text, in the numeric columns."""
    cells = [row.cells[at] for at in numeric if at < len(row.cells)]
    return not row.is_comment and any(map(is_number, cells)) and not any(map(is_text, cells))


def counts_rows(cells: list[str]) -> bool:
    return all(cell.isdecimal() and len(cell) < 20 for cell in cells) and all(
        int(after) == int(before) + 1 for before, after in pairwise(cells)
    )


def _worded_header(above: list[Row], regular: list[list[str]]) -> Row | None:
    """The row that names the columns. A title fills fewer cells than it does, and a row of units comes after it."""
    width = len(regular[0])
    used = sum(map(any, zip(*regular, strict=True)))
    candidates: list[Row] = []
    for row in above:
        cells = _uncommented(row)
        wide = len(cells) == width if row.is_comment else 2 * sum(map(bool, cells)) > used - (not cells[0])
        if wide and any(map(is_text, cells)) and not cells[0].endswith(":"):
            follows = candidates and candidates[-1].line + 1 == row.line and not candidates[-1].is_comment
            candidates = [*candidates, row] if follows and used > 1 else [row]
    return max(candidates, key=_words, default=None)


def _is_value(cell: str) -> bool:
    return is_number(cell) and unguarded(cell) == cell


def _words(row: Row) -> int:
    return sum(is_text(cell) and not _DATE.match(cell) for cell in _uncommented(row))


def _numbers_its_columns(row: Row, below: list[Row], numeric: list[int]) -> bool:
    """Whether `row` is a header of years, or the 0, 1, 2 that pandas writes for columns without names."""
    cells = [row.cells[at] for at in numeric if at < len(row.cells) and row.cells[at]]
    if len(cells) < 2 or not all(cell.isdecimal() and len(cell) <= 4 for cell in cells):
        return False
    first = int(cells[0])
    counts = [int(cell) - first for cell in cells] == list(range(len(cells))) and (
        first == 0 or bool(_YEAR.fullmatch(cells[0]))
    )
    whole = all(cell.isdecimal() for other in below for at in numeric for cell in other.cells[at : at + 1])
    return counts and (not whole or not row.cells[0] or first > 0 or len(cells) > 4)


def _uncommented(row: Row) -> list[str]:
    """numpy.savetxt writes its header behind a "#"."""
    if not row.is_comment:
        return row.cells
    first = row.cells[0].lstrip("# ")
    return [first, *row.cells[1:]] if first else row.cells[1:]
