"""Which of a table's first rows is its header, and which columns hold measurements."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from dsrf.data.dataset import Skipped
from dsrf.data.reading import Reading, pick_columns
from dsrf.data.settings import DataSettings
from dsrf.data.tables.numbers import is_missing, is_number, is_text, tidy
from dsrf.data.tables.rows import Row
from dsrf.errors import InputError

_INDEX_NAME = re.compile(r"|unnamed: \d+|#|id|idx|index|row|no\.?|nr\.?|\.\.\.1", re.IGNORECASE)
_GUARDED = re.compile(r"'(?=\s*[=+\-@])")  # dsrf writes an apostrophe before a name that looks like a formula.
_FIRST_YEAR = 1900


@dataclass(frozen=True)
class Layout:
    header: Row | None
    names: list[str]
    """One for each column, or none."""
    width: int
    least_width: int
    """Fewer than `width` where rows leave off their empty last cells."""
    chosen: list[int]
    body: list[Row]
    """Those of the first rows that lie below the header."""

    def title(self, column: int) -> str:
        return f"column '{self.names[column]}'" if self.names and self.names[column] else f"column {column + 1}"


def find_layout(rows: list[Row], settings: DataSettings, origin: str, reading: Reading) -> Layout:
    """Judge a table by its first `rows`. What that leaves out goes into `reading`."""
    rows = [Row(row.line, [tidy(cell) for cell in row.cells]) for row in rows]
    filled = [row for row in rows if not row.is_comment and any(map(is_number, row.cells))]
    if not filled:
        raise InputError(
            f"{origin} holds no numbers in its first rows. Give --data a table with one point a row, or name its "
            "delimiter, such as --set data.delimiter=semicolon."
        )
    width = Counter(len(row.cells) for row in reversed(filled)).most_common(1)[0][0]
    regular = [row.cells for row in filled if len(row.cells) == width]
    columns = zip(*(regular[1:] or regular), strict=True)  # The first may be a header with a number in it.
    numeric = [at for at, cells in enumerate(columns) if _is_numeric(cells)]
    if not numeric:
        raise InputError(f"{origin} has no column that is mostly numbers. Give --data a table with one point a row.")

    start = next((at for at, row in enumerate(rows) if _is_data(row, numeric)), len(rows))
    header = _find_header(rows[: start + 1], rows[start + 1 :], numeric, width, settings, origin, reading)
    body = [row for row in rows if (row.line > header.line if header else row.line >= filled[0].line)]
    above = [row for row in rows[: len(rows) - len(body)] if row is not header]
    reading.skipped += [Skipped(f"line {row.line}", "it lies above the table") for row in above]
    names = _names(header, regular, origin) if header else []
    layout = Layout(header, names, max(width, len(names)), numeric[-1] + 1, [], body)
    layout.chosen.extend(
        pick_columns(settings.columns, names, layout.width, origin) or _choose(layout, numeric, reading)
    )
    if not layout.chosen:
        raise InputError(f"{origin} has no numeric column but an index. If that is the data, name it with --columns.")
    return layout


def _is_numeric(cells: tuple[str, ...]) -> bool:
    numbers = sum(map(is_number, cells))
    return numbers > 0 and 2 * numbers >= len(cells) - sum(map(is_missing, cells))


def _is_data(row: Row, numeric: list[int]) -> bool:
    """Whether `row` has a number, and no text, in the numeric columns."""
    cells = [row.cells[at] for at in numeric if at < len(row.cells)]
    return not row.is_comment and any(map(is_number, cells)) and not any(map(is_text, cells))


def _find_header(
    top: list[Row],
    below: list[Row],
    numeric: list[int],
    width: int,
    settings: DataSettings,
    origin: str,
    reading: Reading,
) -> Row | None:
    """The header, if any. `top` ends with the first row that looks like data."""
    if settings.header is False:
        return None

    def named(row: Row) -> int:
        return sum(map(is_text, _uncommented(row)[:width]))

    # A title or a remark fills fewer cells than the header, and a row of units comes after it.
    candidates = [row for row in top[:-1] if 2 * sum(map(bool, _uncommented(row))) > width - (not row.cells[0])]
    candidates = [row for row in candidates if named(row) and (not row.is_comment or len(_uncommented(row)) == width)]
    if not candidates:
        if settings.header or _numbers_its_columns(top[-1], below, numeric):
            reading.notes += [f"Line {top[-1].line} is taken as the header. --set data.header=false makes it data."]
            return top[-1]
        return None
    if width == 1 or all(row.is_comment for row in candidates):
        return candidates[-1]
    header = max((row for row in candidates if not row.is_comment), key=named)
    values = [cell for at in numeric for cell in header.cells[at : at + 1] if is_number(cell)]
    if values and settings.header is None and not all(cell.isdigit() and int(cell) >= _FIRST_YEAR for cell in values):
        raise InputError(
            f"Line {header.line} of {origin} has both text and numbers above the numeric columns, so it could be the "
            "header or a bad row. Say which: --set data.header=true or --set data.header=false."
        )
    return header


def _numbers_its_columns(row: Row, below: list[Row], numeric: list[int]) -> bool:
    """Whether `row` is a header of years, or the 0, 1, 2 that pandas writes for columns without names."""
    cells = [row.cells[at] for at in numeric if at < len(row.cells) and row.cells[at]]
    if len(cells) < 2 or not all(cell.isdecimal() and len(cell) <= 4 for cell in cells):
        return False
    first = int(cells[0])
    counts = [int(cell) - first for cell in cells] == list(range(len(cells))) and (first == 0 or first >= _FIRST_YEAR)
    whole = all(cell.isdecimal() for other in below for at in numeric for cell in other.cells[at : at + 1])
    return counts and (not whole or not row.cells[0] or first > 0 or len(cells) > 4)


def _uncommented(row: Row) -> list[str]:
    """numpy.savetxt writes its header behind a "#"."""
    if not row.is_comment:
        return row.cells
    first = row.cells[0].lstrip("# ")
    return [first, *row.cells[1:]] if first else row.cells[1:]


def _names(header: Row, regular: list[list[str]], origin: str) -> list[str]:
    width = len(regular[0])
    cells = header.cells if header.cells[0] == "#" and len(header.cells) == width else _uncommented(header)
    names = [unicodedata.normalize("NFC", cell[1:] if _GUARDED.match(cell) else cell) for cell in cells]
    if any(cell for cells in regular for cell in cells[len(names) :]):
        first = [cells[0] for cells in regular]
        if len(names) + 1 == width and (_counts_rows(first) or all(map(is_text, first))):
            return ["", *names]  # R gives its column of row names no name.
        raise InputError(
            f"The header on line {header.line} of {origin} has {len(names)} cells, and the rows have {width}. "
            "Name every column, or put quotes around numbers that hold the delimiter."
        )
    return names + [""] * (width - len(names))


def _choose(layout: Layout, numeric: list[int], reading: Reading) -> list[int]:
    chosen = []
    rows = [row.cells for row in layout.body if _is_data(row, numeric)]
    for at in range(layout.width):
        cells = [cells[at] for cells in rows if at < len(cells)]
        name = layout.names[at] if layout.names else None
        if at not in numeric:
            if name or any(cells):
                why = next((f"it holds text, such as {cell[:20]!r}" for cell in cells if is_text(cell)), None)
                reading.skipped.append(Skipped(layout.title(at), why or "it has no values in the first rows"))
        elif name is not None and _INDEX_NAME.fullmatch(name) and _is_index(cells):
            reading.skipped.append(Skipped(layout.title(at), "it is an index; name it in --columns to keep it"))
        else:
            chosen.append(at)
            if at == 0 and len(cells) > 3 and _counts_rows(cells):
                reading.notes.append(
                    f"The {layout.title(at)} counts the rows, and is kept. --columns can leave it out."
                )
    return chosen


def _is_index(cells: list[str]) -> bool:
    return all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)


def _counts_rows(cells: list[str]) -> bool:
    return all(cell.isdecimal() and len(cell) < 20 for cell in cells) and all(
        int(after) == int(before) + 1 for before, after in pairwise(cells)
    )
