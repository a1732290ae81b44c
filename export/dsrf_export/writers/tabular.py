"""Streaming a typed table's samples to CSV, Parquet or a workbook."""

import datetime
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from dsrf.errors import InputError
from dsrf.progress import Task
from dsrf.schema.columns import Column
from dsrf.schema.columns.frames import python_values
from dsrf.schema.columns.moments import zone_name, zone_of
from dsrf.schema.columns.spelling import guarded, spell
from dsrf.store.atomic import explained_write, replacing_output
from dsrf_export.writers.arrays import check_free, counted, require_writer, write_csv

TABLE_SUFFIXES = (".csv", ".parquet", ".xlsx")

_LIBRARIES = {".parquet": "pyarrow", ".xlsx": "openpyxl"}
_HARMLESS = re.compile(r"[+-]?[\d.]*")  # A number, or a lone sign.
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")  # openpyxl's own list lacks the last two.
_SHEET_ROWS, _CELL_LENGTH = 2**20 - 1, 2**15 - 1
_GROUP_ROWS = 65_536


def write_table(
    batches: Iterable[np.ndarray], count: int, out: str | Path, schema: Sequence[Column], overwrite: bool = False
) -> Path:
    """Write the `count` rows of `batches`, which are cells of `schema`, in the form that the suffix of `out` names."""
    out, suffix = Path(out), Path(out).suffix.lower()
    if suffix not in TABLE_SUFFIXES:
        raise InputError(f"{out} cannot hold columns of text or dates. End the name in {', '.join(TABLE_SUFFIXES)}.")
    if suffix in _LIBRARIES:
        require_writer(_LIBRARIES[suffix], out, instead=".csv")
    if not 1 <= count <= (_SHEET_ROWS if suffix == ".xlsx" else count):
        raise InputError(
            f"{out} cannot hold {count:,} rows. A sheet takes from 1 to {_SHEET_ROWS:,}, and .csv any more."
        )
    with explained_write(out):
        check_free(out, overwrite)
    write = {".csv": _write_csv, ".parquet": _write_parquet, ".xlsx": _write_workbook}[suffix]
    with Task("sample", count, "samples") as task, replacing_output(out) as temporary, temporary.open("wb") as file:
        write(counted(iter(batches), count, task), schema, file)
    return out


def _write_csv(batches: Iterator[np.ndarray], schema: Sequence[Column], file: IO[bytes]) -> None:
    safe = [
        replace(
            column, levels=tuple(level if _HARMLESS.fullmatch(level) else guarded(level) for level in column.levels)
        )
        for column in schema
    ]
    rows = (row for batch in batches for row in zip(*map(spell, batch.T, safe), strict=True))
    is_ascii = all(text.isascii() for column in schema for text in (*column.levels, column.format))
    write_csv([column.name for column in schema], rows, file, is_ascii)


def _write_parquet(batches: Iterator[np.ndarray], schema: Sequence[Column], file: IO[bytes]) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    def kind(column: Column) -> Any:
        found = pa.array(python_values(np.zeros(1), column)).type if column.origin < 2**63 else pa.uint64()
        return pa.timestamp("us", zone_name(column) or None) if pa.types.is_timestamp(found) else found

    fields = pa.schema([(column.name, kind(column)) for column in schema])
    with parquet.ParquetWriter(file, fields) as writer:
        for group in _joined(batches, _GROUP_ROWS):
            writer.write_table(pa.table(list(map(python_values, group.T, schema)), schema=fields))


def _write_workbook(batches: Iterator[np.ndarray], schema: Sequence[Column], file: IO[bytes]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import WriteOnlyCell

    if too_long := [column.name for column in schema if any(len(level) > _CELL_LENGTH for level in column.levels)]:
        raise InputError(
            f"Column '{too_long[0]}' has text of over {_CELL_LENGTH:,} characters, which no cell of a sheet holds. "
            "End the name in .csv or .parquet."
        )
    book = Workbook(write_only=True)
    sheet = book.create_sheet("samples")

    def cell(value: Any, zone: datetime.tzinfo | None = None) -> Any:
        if zone and isinstance(value, datetime.datetime):  # A sheet's times have no zone, and so these are text.
            value = str(value.astimezone(zone) if 1 < value.year < 9999 else value)
        if not isinstance(value, str) and _fits_a_cell(value):
            return value
        text = WriteOnlyCell(sheet, _NOT_XML.sub(" ", str(value)))
        text.data_type = "s"  # Or "=1+1" would become a formula.
        return text

    sheet.append([cell(column.name) for column in schema])
    zones = list(map(zone_of, schema))
    for batch in batches:
        for row in zip(*map(python_values, batch.T, schema), strict=True):
            sheet.append(list(map(cell, row, zones)))
    book.save(file)


def _fits_a_cell(value: Any) -> bool:
    """Excel keeps 15 digits, and its calendar starts in 1900."""
    if isinstance(value, datetime.date):
        return value.year >= 1900
    return not isinstance(value, int) or abs(value) < 10**15


def _joined(batches: Iterator[np.ndarray], min_rows: int) -> Iterator[np.ndarray]:
    waiting: list[np.ndarray] = []
    for batch in batches:
        waiting.append(batch)
        if sum(map(len, waiting)) >= min_rows:
            yield np.concatenate(waiting)
            waiting = []
    if waiting:
        yield np.concatenate(waiting)
