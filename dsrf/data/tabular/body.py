"""From the rows below a table's header to its columns."""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from dsrf.data.dataset import Skipped
from dsrf.data.reading import SKIP_BAD
from dsrf.data.settings import DataSettings
from dsrf.data.tabular.numbers import detect_decimal, is_number, is_text, tidy
from dsrf.data.tabular.raw_table import Grid, RawColumn
from dsrf.data.tabular.rows import Row, take_rows
from dsrf.data.tabular.structure import Layout
from dsrf.errors import InputError

BLOCK_ROWS = 2000
BLOCK_CELLS = 50_000
_RULE = re.compile(r"[-=_*~`]{3,}")
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt)[ :]*", re.IGNORECASE)
# Telling pyarrow of these missing values keeps a column on the quick path.
_NULL_VALUES = ("", "?", " ?", "NA", "N/A", "NULL", "null")


class Body:
    """Splits rows into columns by `layout`, and adds those that it leaves out to `skipped`."""

    def __init__(
        self, layout: Layout, delimiter: str, settings: DataSettings, origin: str, skipped: list[Skipped]
    ) -> None:
        self.layout, self.delimiter, self.origin = layout, delimiter, origin
        self.skip_bad, self.skipped = settings.skip_bad, skipped
        self._measured = [at for at in layout.chosen if at in layout.numeric]
        self._total_is_a_category = sum(_TOTAL.fullmatch(row.cells[0]) is not None for row in layout.body) > 1
        cells = ((row.line, cell) for row in layout.body for at in self._measured for cell in row.cells[at : at + 1])
        self.decimal = settings.decimal or detect_decimal(cells, delimiter, origin)

    def from_rows(self, rows: Iterable[Row]) -> Grid:
        """Parse row by row, which suits any table."""
        kept, lines = self._kept(rows), []
        chunks: list[list[pa.Array]] = [[] for _ in self.layout.chosen]
        while block := take_rows(kept, BLOCK_ROWS, BLOCK_CELLS):
            lines += [row.line for row in block]
            for at, chunk in zip(self.layout.chosen, chunks, strict=True):
                chunk.append(pa.array([row.cells[at] or None for row in block], pa.string()))
        return self._grid([pa.chunked_array(chunk, pa.string()) for chunk in chunks], lines.__getitem__)

    def from_text(self, text: bytes, line_of: Callable[[int], int], as_floats: list[int]) -> Grid | None:
        """Parse all rows at once with pyarrow. The result is None unless every line of `text` is a regular row.

        The columns `as_floats` are parsed on the way, which is quicker than keeping their text.
        """
        types = {str(at): pa.float64() if at in as_floats else pa.string() for at in range(self.layout.width)}
        try:
            columns = csv.read_csv(
                pa.BufferReader(text),
                csv.ReadOptions(column_names=list(types)),
                csv.ParseOptions(delimiter=self.delimiter),
                csv.ConvertOptions(
                    check_utf8=False, column_types=types, null_values=_NULL_VALUES, strings_can_be_null=True
                ),
            ).columns
        except pa.ArrowInvalid:
            return self.from_text(text, line_of, []) if as_floats else None
        for at in self._suspects(columns):
            cells = [tidy(str(column[at].as_py())) if column[at].is_valid else "" for column in columns]
            if not any(cells) or self._aside(Row(-1 if at else self.layout.body[0].line, cells)):
                return None
        return self._grid([columns[at] for at in self.layout.chosen], line_of)

    def _suspects(self, columns: list[pa.ChunkedArray]) -> list[int]:
        """The rows that might be no data. Each such row shows it in its first cell, or has no second."""
        first, header = columns[0], self.layout.header
        if 0 in self.layout.numeric and not first.null_count and not (header and is_number(header.cells[0])):
            with contextlib.suppress(pa.ArrowInvalid):
                first.cast(pa.float64())
                return [0]
        first = first.cast(pa.string())
        marks = [pc.match_substring_regex(first, rf"(?i)^\W*(#|{_RULE.pattern}|{_TOTAL.pattern}\W*$)").fill_null(False)]
        if header:
            marks.append(pc.equal(pc.utf8_trim_whitespace(first), header.cells[0]).fill_null(not header.cells[0]))
        suspect = np.logical_or.reduce([mark.to_numpy() for mark in marks])
        empty = np.arange(len(first))
        for column in columns[1:] or columns:
            empty = empty[
                pc.match_substring_regex(column.take(empty).cast(pa.string()), r"^[\s\pZ\pC*=_~`-]*$")
                .fill_null(True)
                .to_numpy()
            ]
        suspect[empty] = suspect[0] = True
        return np.flatnonzero(suspect).tolist()

    def _grid(self, columns: list[pa.ChunkedArray], line_of: Callable[[int], int]) -> Grid:
        layout = self.layout
        raw = [
            RawColumn(
                at, layout.names[at] if layout.names else "", cells, at in layout.numeric, examples=layout.examples(at)
            )
            for at, cells in zip(layout.chosen, columns, strict=True)
        ]
        return Grid(self.origin, raw, bool(layout.names), self.decimal, lambda row: f"line {line_of(row):,}")

    def _kept(self, rows: Iterable[Row]) -> Iterator[Row]:
        """The rows of data, each as wide as the table. A row may leave off the cells after the last number."""
        width, min_cells = self.layout.width, max(self.layout.numeric, default=0) + 1
        for line, cells in rows:
            row = Row(line, [tidy(cell) for cell in cells])
            why = self._aside(row)
            if not why and (len(row.cells) < min_cells or any(row.cells[width:])):
                why = "it has the wrong number of cells"
                if not self.skip_bad:
                    raise InputError(
                        f"Line {line:,} of {self.origin} has {len(cells)} cells, not {width}. "
                        f"Fix it, or leave out such rows with {SKIP_BAD}."
                    )
            if why:
                self.skipped.append(Skipped(f"line {line}", why))
            else:
                yield Row(line, row.cells + [""] * (width - len(cells)))

    def _aside(self, row: Row) -> str | None:
        """What `row` is, if it was never meant as data."""
        header, filled = self.layout.header, [cell for cell in row.cells if cell]
        if header and row.cells == header.cells:
            return "it repeats the header"
        if _TOTAL.fullmatch(row.cells[0]) and not self._total_is_a_category:
            return "it is a row of totals"
        if row.is_comment and len(filled) < self.layout.width + (not any(map(is_number, row.cells))):
            return "it is a comment"
        if self.layout.width > 1 and filled == row.cells[:1] and " " in filled[0] and is_text(filled[0]):
            return "it is a line of text"
        if all(map(_RULE.fullmatch, filled)):
            return "it is a rule"
        if header and row.line == self.layout.body[0].line and self._is_units(row):
            return "it is a row of units"
        return None

    def _is_units(self, row: Row) -> bool:
        cells = [cell for at in self._measured for cell in row.cells[at : at + 1]]
        return len(cells) > 1 and any(is_text(cell) or cell == "-" for cell in cells) and not any(map(is_number, cells))
