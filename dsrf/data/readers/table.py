"""CSV, TSV and other delimited text."""

import re
from functools import cache
from itertools import chain

import numpy as np

from dsrf.data.files import File, Location, is_archive
from dsrf.data.limits import MAX_TABLE_BYTES
from dsrf.data.reading import Reading, refuse_web_page
from dsrf.data.settings import DataSettings
from dsrf.data.tabular.body import BLOCK_CELLS, BLOCK_ROWS, Body
from dsrf.data.tabular.filling import fill
from dsrf.data.tabular.numbers import is_number
from dsrf.data.tabular.rows import DELIMITERS, detect_delimiter, is_one_column, split_rows, start_of_line, take_rows
from dsrf.data.tabular.structure import Layout, find_layout
from dsrf.errors import InputError
from dsrf.progress import Message, Progress, reporting_to
from dsrf.settings.text import decode_text

_BINARY = re.compile(rb"[\x01-\x08\x0e-\x19]|\0\0\0\0|^%PDF|^BZh\d|^\xfd7zXZ|^7z\xbc|^Rar!")
_FRACTION = re.compile(r"-?\d*\.0*[1-9]\d*([eE]-\d+)?")
_UNICODE_MARKS = (b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff")


def read(source: Location, settings: DataSettings) -> Reading | None:
    file, head = source.files[0], source.head(source.files[0])
    if len(source.files) > 1 or (_BINARY.search(head) and not head.startswith(_UNICODE_MARKS)):
        return None
    if not file.member and is_archive(source.location(file)):  # A tar archive starts with a name, as text.
        return None
    refuse_web_page(source, file)
    origin, reading = source.origin(file), Reading("table")
    text = _text(source, file, settings, reading)
    delimiter = DELIMITERS[settings.delimiter] if settings.delimiter else detect_delimiter(text, origin)
    if delimiter == "," and settings.decimal == "comma" and not settings.delimiter and '"' not in text:
        delimiter = ";"  # One column of decimal commas.
    if delimiter == " " and not settings.delimiter and settings.revised and is_one_column(text):
        delimiter = "\t"
    rows = split_rows(text, delimiter, origin)
    layout = find_layout(take_rows(rows, BLOCK_ROWS, BLOCK_CELLS), settings, origin, reading)
    if delimiter == "," and not settings.delimiter:
        _check_commas_separate(layout, reading, origin)
    body = Body(layout, delimiter, settings, origin, reading.skipped)

    @cache
    def lines() -> list[int]:
        return [row.line for row in split_rows(text, delimiter, origin) if row.line >= layout.body[0].line]

    grid = None
    if _suits_pyarrow(rest := text[start_of_line(text, layout.body[0].line) :].encode(), delimiter):
        grid = body.from_text(rest, lambda row: lines()[row], _floats(layout, body.decimal, settings))
    return fill(reading, grid or body.from_rows(chain(layout.body, rows)), settings)


def _floats(layout: Layout, decimal: str | None, settings: DataSettings) -> list[int]:
    """The columns whose spelling tells nothing more: unlike a whole number, a fraction is no code and no date."""
    if decimal == "comma" or settings.types or (layout.header and any(map(is_number, layout.header.cells))):
        return []
    return [at for at in layout.numeric if not settings.typed or any(map(_FRACTION.fullmatch, layout.examples(at)))]


def _suits_pyarrow(text: bytes, delimiter: str) -> bool:
    """pyarrow knows no runs of spaces and no space before a quote, and cannot tell a stray quote from a long cell."""
    if delimiter == " " and any(mark in text for mark in (b"  ", b"\t", b"\n ", b" \n")):
        return False
    if b'"' in text:
        codes = np.frombuffer(text, np.uint8)
        quotes_before = np.searchsorted(np.flatnonzero(codes == ord('"')), np.flatnonzero(codes == ord("\n")))
        if (quotes_before % 2).any() or any(f'{start} "'.encode() in text for start in (delimiter, " ", "\n")):
            return False
    return delimiter.isascii()


def _check_commas_separate(layout: Layout, reading: Reading, origin: str) -> None:
    """A single name above rows such as 1,5 could be a title over two columns, or the header of one."""
    split_numbers = all(re.fullmatch(r"[+-]?\d+(,\d+)?", ",".join(row.cells)) for row in layout.body)
    if split_numbers and layout.width == 2 and not layout.header and reading.skipped:
        raise InputError(
            f"Line {layout.body[0].line} of {origin} could be two numbers, or one with a decimal comma. "
            "Say which: --set data.delimiter=comma or --set data.decimal=comma."
        )


def _text(source: Location, file: File, settings: DataSettings, reading: Reading) -> str:
    raw = source.read(file, MAX_TABLE_BYTES, "Save so large a table as .npy, which is memory-mapped.")
    events: list[Progress | Message] = []
    with reporting_to(events.append):  # Kept as notes, so that a later load from the cache tells them too.
        remedy = "save it as UTF-8, or name its encoding, such as --set data.encoding=cp1250"
        text = decode_text(raw, source.origin(file), settings.encoding, remedy)
    reading.notes += [event.text for event in events if isinstance(event, Message)]
    return text
