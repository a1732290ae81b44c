"""From the rows below a table's header to points."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from dsrf.data.dataset import Skipped
from dsrf.data.reading import SKIP_BAD
from dsrf.data.tables.layout import Layout
from dsrf.data.tables.numbers import is_number, is_text, tidy, to_number
from dsrf.data.tables.rows import Row, take_rows
from dsrf.errors import InputError

BLOCK_ROWS = 2000
BLOCK_CELLS = 50_000
_LARGEST = 2.0**128 - 2.0**103 - 2.0**75  # Anything larger rounds to infinity in float32.
_RULE = re.compile(r"[-=_*~`]{3,}")
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt)[ :]*", re.IGNORECASE)


@dataclass(frozen=True)
class Body:
    """Converts rows by `layout`, and adds those that it leaves out to `skipped`."""

    layout: Layout
    decimal: str | None
    skip_bad: bool
    origin: str
    skipped: list[Skipped]

    def blocks(self, rest: Iterator[Row]) -> Iterator[np.ndarray]:
        rows = chain(self.layout.body, rest)
        while block := take_rows(rows, BLOCK_ROWS, BLOCK_CELLS):
            points = self._plain(block)
            if points is None:
                points = np.array([point for row in block if (point := self._point(row))], np.float32)
            yield points

    def _plain(self, block: list[Row]) -> np.ndarray | None:
        """The whole block at once, if every row is regular and every number is spelled plainly."""
        layout = self.layout
        if any(len(row.cells) != layout.width for row in block):
            return None
        if layout.header and any(row.cells == layout.header.cells for row in block):
            return None
        if 0 not in layout.chosen and any(row.is_comment or self._is_total(row) for row in block):
            return None
        joined = "\0".join([row.cells[at] for row in block for at in layout.chosen])
        if "_" in joined or (self.decimal == "comma" and "." in joined):  # Python would take 1_0, and misread 1.000.
            return None
        cells = (joined.replace(",", ".") if self.decimal == "comma" else joined).split("\0")
        try:
            points = np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            return None
        return points.astype(np.float32).reshape(len(block), -1) if (abs(points) <= _LARGEST).all() else None

    def _point(self, row: Row) -> list[float] | None:
        """The numbers of one row, or None if it is left out."""
        row = Row(row.line, [tidy(cell) for cell in row.cells])
        if why := self._aside(row):
            self.skipped.append(Skipped(f"line {row.line}", why))
            return None
        layout, remedy = self.layout, "Mend it"
        if len(row.cells) <= max(layout.last_numeric, *layout.chosen) or any(row.cells[layout.width :]):
            why, fault = "it has the wrong number of cells", f"has {len(row.cells)} cells, not {layout.width}"
        else:
            point = [to_number(row.cells[at], self.decimal) for at in layout.chosen]
            bad = [at for at, value in zip(layout.chosen, point, strict=True) if not abs(value) <= _LARGEST]
            if not bad:
                return point
            cell, title = row.cells[bad[0]], layout.title(bad[0])
            why = f"{title} has no usable number"
            fault = f"holds {cell[:40]!r} in {title}, which is not a finite number" if cell else f"is empty in {title}"
            remedy = "Mend it, choose other --columns"
            if is_number(cell) and np.isnan(to_number(cell, self.decimal)):
                fault = f"holds {cell[:40]!r} in {title}, with a decimal mark unlike the other cells'"
                remedy = "Mend it, name the mark with --set data.decimal=point or comma"
        if not self.skip_bad:
            raise InputError(
                f"Line {row.line:,} of {self.origin} {fault}. {remedy}, or leave out such rows with {SKIP_BAD}."
            )
        self.skipped.append(Skipped(f"line {row.line}", why))
        return None

    def _aside(self, row: Row) -> str | None:
        """What `row` is, if it was never meant as a point."""
        header, filled = self.layout.header, [cell for cell in row.cells if cell]
        if header and row.cells == header.cells:
            return "it repeats the header"
        if self._is_total(row):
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
        cells = [cell for at in self.layout.chosen for cell in row.cells[at : at + 1]]
        return len(cells) > 1 and any(is_text(cell) or cell == "-" for cell in cells) and not any(map(is_number, cells))

    def _is_total(self, row: Row) -> bool:
        return _TOTAL.fullmatch(row.cells[0]) is not None and not self._total_is_a_category

    @cached_property
    def _total_is_a_category(self) -> bool:
        return sum(_TOTAL.fullmatch(row.cells[0]) is not None for row in self.layout.body) > 1
