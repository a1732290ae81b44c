"""One sheet of an Excel workbook. Its cells become text, and are then read as a CSV file's are."""

import datetime
import re
import warnings
from collections.abc import Iterator
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Any

from dsrf.data.dataset import Skipped
from dsrf.data.files import Location
from dsrf.data.limits import MAX_TABLE_BYTES, in_units
from dsrf.data.reading import ELSEWHERE, Reading
from dsrf.data.settings import DataSettings
from dsrf.data.tabular.body import BLOCK_CELLS, BLOCK_ROWS, Body
from dsrf.data.tabular.filling import fill
from dsrf.data.tabular.rows import Row, take_rows
from dsrf.data.tabular.structure import find_layout
from dsrf.errors import InputError
from dsrf.settings.parsing import nearest

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_TRIAL_ROWS = 200


def read(source: Location, settings: DataSettings) -> Reading | None:
    names = {file.name for file in source.files if file.member}
    is_old = len(source.files) == 1 and source.head(source.files[0]).startswith(_OLD_WORKBOOK)
    if is_old or names & {"content.xml", "xl/workbook.bin"}:
        raise InputError(
            f"{source.path} is a workbook, but not an open .xlsx. Save it as .xlsx or CSV, with no password."
        )
    if "xl/workbook.xml" not in names:
        return None
    if sum(file.size for file in source.files) > MAX_TABLE_BYTES:
        raise InputError(f"{source.path} is larger than the limit of {in_units(MAX_TABLE_BYTES)}. Save it as Parquet.")
    import openpyxl

    reading = Reading("workbook")
    with source.path.open("rb") as stream, warnings.catch_warnings(action="ignore"):  # It warns of styles.
        try:
            with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
                sheet = _choose(book.worksheets, settings.sheet, source, reading)
                origin, rows = f"the sheet '{sheet.title}' of {source.path}", _rows(sheet)
                if place := _formula_without_value(sheet, source.path):
                    reading.notes.append(
                        f"Formulas such as the one in {place} have no stored value, and count as missing. "
                        "To work them out, open the file in a spreadsheet program and save it."
                    )
                first = take_rows(rows, BLOCK_ROWS, BLOCK_CELLS)
                width = max((len(row.cells) for row in first), default=0)
                layout = find_layout([_widened(row, width) for row in first], settings, origin, reading)
                body = Body(layout, ",", settings, origin, reading.skipped)
                grid = body.from_rows(chain(layout.body, (_widened(row, width) for row in rows)))
        except InputError:
            raise
        except Exception as error:  # openpyxl passes on whatever its parsers raise.
            raise InputError(f"{source.path} is cut off or damaged ({error}). Save it again.") from None
    return fill(reading, grid, settings)


def _choose(sheets: list[Any], wanted: str | int | None, source: Location, reading: Reading) -> Any:
    """The `wanted` sheet, or the visible one with the most cells in its first rows: a cover sheet may come first."""
    titles = [sheet.title for sheet in sheets]
    if not sheets:
        raise InputError(f"{source.path} has no sheet of cells. Give --data another table.")
    if wanted is not None:
        by_name = {str(at + 1): sheet for at, sheet in enumerate(sheets)} | dict(zip(titles, sheets, strict=True))
        if str(wanted) not in by_name:
            raise InputError(
                f"data.sheet is '{wanted}', and {source.path} has none such. {nearest(str(wanted), titles)}"
            )
        return by_name[str(wanted)]
    sizes = {s: sum(len(row.cells) for row in take_rows(_rows(s), _TRIAL_ROWS, BLOCK_CELLS)) for s in sheets}
    chosen = max(sheets, key=lambda sheet: (sheet.sheet_state == "visible" and sizes[sheet] > 0, sizes[sheet]))
    why = f"{ELSEWHERE} the sheet '{chosen.title}'; --set data.sheet=NAME chooses another"
    others = (sheet for sheet in sheets if sizes[sheet] and sheet is not chosen)
    reading.skipped += [Skipped(f"the sheet '{sheet.title}'", why) for sheet in others]
    return chosen


def _formula_without_value(sheet: Any, path: Path) -> str | None:
    """The first such cell of the first rows. Read for its values, a workbook gives it as an empty cell."""
    import openpyxl
    from openpyxl.cell.read_only import ReadOnlyCell

    def cells(of: Any) -> Iterator[Any]:
        of.reset_dimensions()
        return (cell for row in of.iter_rows(max_row=_TRIAL_ROWS) for cell in row if isinstance(cell, ReadOnlyCell))

    if not (empty := {cell.coordinate for cell in cells(sheet) if cell.value is None and cell.data_type == "n"}):
        return None
    with path.open("rb") as stream, closing(openpyxl.load_workbook(stream, read_only=True)) as book:
        formulas = (cell.coordinate for cell in cells(book[sheet.title]) if cell.data_type == "f")
        return next((place for place in formulas if place in empty), None)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs write a wrong size.
    for number, row in enumerate(sheet.iter_rows(), start=1):
        cells = [_text(cell) for cell in row]
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield Row(number, cells)


def _widened(row: Row, width: int) -> Row:
    return Row(row.line, row.cells + [""] * (width - len(row.cells)))


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, bool):
        return str(value).upper()
    if (
        isinstance(value, datetime.datetime)
        and value.time() == datetime.time()
        and "h" not in cell.number_format.lower()
    ):
        return value.date().isoformat()
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():.15g}"
    if isinstance(value, int | float):
        text = str(value) if isinstance(value, int) else f"{value:.15g}"  # The digits that Excel keeps.
        return text.zfill(len(cell.number_format)) if re.fullmatch("00+", cell.number_format) else text
    return "" if value is None else str(value).replace("_x000D_", "\r")  # openpyxl leaves that escape in.
