"""Where a table starts, and which of its columns hold measurements."""

import re
from collections import Counter
from dataclasses import dataclass

from dsrf.data.dataset import Skipped
from dsrf.data.reading import Reading, pick_columns
from dsrf.data.settings import DataSettings
from dsrf.data.tables.header import column_names, counts_rows, find_header, is_data
from dsrf.data.tables.numbers import is_missing, is_number, is_text, tidy
from dsrf.data.tables.rows import Row
from dsrf.errors import InputError

_INDEX_NAME = re.compile(r"|unnamed: \d+|#|id|idx|index|row|no\.?|nr\.?|\.\.\.1", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    header: Row | None
    names: list[str]
    """One for each column, or none."""
    width: int
    last_numeric: int
    """A row may leave off the cells after this column."""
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

    header = find_header(rows, regular, numeric, settings.header, origin, reading.notes)
    first = next(row for row in rows if row is filled[0] or all(map(is_missing, row.cells)))
    body = [row for row in rows if (row.line > header.line if header else row.line >= first.line)]
    above = [row for row in rows[: len(rows) - len(body)] if row is not header]
    reading.skipped += [Skipped(f"line {row.line}", "it lies above the table") for row in above]
    names = column_names(header, regular, origin) if header else []
    layout = Layout(header, names, max(width, len(names)), numeric[-1], [], body)
    layout.chosen.extend(
        pick_columns(settings.columns, names, layout.width, origin) or _choose(layout, numeric, reading)
    )
    if not layout.chosen:
        raise InputError(f"{origin} has no numeric column but an index. If that is the data, name it with --columns.")
    return layout


def _is_numeric(cells: tuple[str, ...]) -> bool:
    numbers = sum(map(is_number, cells))
    return numbers > 0 and 2 * numbers >= len(cells) - sum(map(is_missing, cells))


def _choose(layout: Layout, numeric: list[int], reading: Reading) -> list[int]:
    chosen = []
    rows = [row.cells for row in layout.body if is_data(row, numeric)]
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
            if at == 0 and len(cells) > 3 and counts_rows(cells):
                reading.notes.append("The first column counts the rows, and is kept. --columns can leave it out.")
    return chosen


def _is_index(cells: list[str]) -> bool:
    return all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)
