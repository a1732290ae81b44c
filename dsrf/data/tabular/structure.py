"""Where a table starts, and which of its columns hold numbers."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

from dsrf.data.dataset import Skipped
from dsrf.data.reading import Reading, pick_columns
from dsrf.data.settings import DataSettings
from dsrf.data.tabular.header import column_names, counts_rows, find_header, header_above_text, is_data
from dsrf.data.tabular.numbers import are_plain, has_later_currency, is_missing, is_number, tidy
from dsrf.data.tabular.rows import Row
from dsrf.errors import InputError

_EXAMPLES = 100
_INDEX_NAME = re.compile(r"|unnamed: \d+|#|id|idx|index|row|no\.?|nr\.?|\.\.\.1", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    header: Row | None
    names: list[str]
    """A name for each column, or no names if there is no header."""
    width: int
    numeric: list[int]
    """The columns that are mostly numbers."""
    chosen: list[int]
    body: list[Row]
    """Those of the first rows that lie below the header."""

    def examples(self, column: int) -> tuple[str, ...]:
        return tuple(row.cells[column] for row in self.body[:_EXAMPLES] if column < len(row.cells))


def find_layout(rows: list[Row], settings: DataSettings, origin: str, reading: Reading) -> Layout:
    """Judge a table by its first `rows`. What that leaves out goes into `reading`."""
    # Rows of plain numbers need no look at each cell.
    plain = rows[_EXAMPLES:] if are_plain(chain.from_iterable(row.cells for row in rows[_EXAMPLES:])) else []
    rows = [Row(row.line, list(map(tidy, row.cells))) for row in rows[: len(rows) - len(plain)]]
    filled = [row for row in rows if any(map(is_number, row.cells)) and not row.is_comment] + plain
    rows += plain
    regular, numeric = _regular(filled), []
    if regular:
        # The first may be a header with a number in it.
        columns = zip(*(row.cells for row in regular[1:] or regular), strict=True)
        numeric = [at for at, cells in enumerate(columns) if _is_numeric(cells, settings.revised)]
    worded = _regular([row for row in rows if not row.is_comment]) if len(filled) <= 2 or not numeric else []
    if len(filled) <= 2 and len(worded) > 10 * len(filled):  # A year in a title makes no column of numbers.
        numeric = []
    if numeric:
        header = find_header(rows, [row.cells for row in regular], numeric, settings.header, origin, reading.notes)
        first = next(row for row in rows if row is filled[0] or all(map(is_missing, row.cells)))
    elif worded:
        used = sum(map(any, zip(*(row.cells for row in worded), strict=True)))
        regular = [row for row in worded if 2 * sum(map(bool, row.cells)) > used] or worded
        header, first = header_above_text(regular, settings.header, reading.notes), regular[0]
    else:
        raise InputError(f"{origin} holds no numbers or text in its first rows. Give --data a table.")
    body = [row for row in rows if (row.line > header.line if header else row.line >= first.line)]
    above = [row for row in rows[: len(rows) - len(body)] if row is not header]
    reading.skipped += [Skipped(f"line {row.line}", "it lies above the table") for row in above]
    names = column_names(header, [row.cells for row in regular], origin) if header else []
    layout = Layout(header, names, max(len(regular[0].cells), len(names)), numeric, [], body)
    layout.chosen.extend(
        pick_columns(settings.columns, names, layout.width, origin) or _choose(layout, settings, reading)
    )
    if not layout.chosen:
        raise InputError(f"{origin} has no column but an index. If that is the data, name it with --columns.")
    if not body:
        raise InputError(f"{origin} holds no numbers or text below its first row. Give --data a table with rows.")
    return layout


def _regular(rows: list[Row]) -> list[Row]:
    """The rows of the commonest width."""
    widths = Counter(len(row.cells) for row in reversed(rows)).most_common(1)
    return [row for row in rows if len(row.cells) == widths[0][0]]


def _is_numeric(cells: tuple[str, ...], revised: bool) -> bool:
    if are_plain(cells):
        return True
    counts = Counter(cells)
    numbers = sum(
        count for cell, count in counts.items() if is_number(cell) and (revised or not has_later_currency(cell))
    )
    return numbers > 0 and 2 * numbers >= len(cells) - sum(count for cell, count in counts.items() if is_missing(cell))


def _choose(layout: Layout, settings: DataSettings, reading: Reading) -> list[int]:
    """Every column but an index."""

    def cells(at: int) -> Iterator[str]:
        return (row.cells[at] for row in layout.body if at < len(row.cells) and is_data(row, layout.numeric))

    chosen = list(range(layout.width))
    for at, name in enumerate(layout.names):
        stated = {name, str(at + 1)} & set(settings.types or ())
        if at in layout.numeric and _INDEX_NAME.fullmatch(name) and not stated and _is_index(list(cells(at))):
            title = f"column '{name}'" if name else f"column {at + 1}"
            reading.skipped.append(Skipped(title, "it is an index; name it in --columns to keep it"))
            chosen.remove(at)
    if 0 in chosen and 0 in layout.numeric and not settings.typed:
        start = list(islice(cells(0), 4))
        if len(start) > 3 and counts_rows(start) and counts_rows(list(cells(0))):
            reading.notes.append("The first column counts the rows, and is kept. --columns can leave it out.")
    return chosen


def _is_index(cells: list[str]) -> bool:
    return all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)
