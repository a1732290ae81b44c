"""Splitting text into rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice, takewhile
from typing import NamedTuple

from dsrf.data.tabular.numbers import is_missing, is_number, tidy, unit_of
from dsrf.errors import InputError
from dsrf.schema.columns.spelling import MONTHS

# In order of preference: a comma or a space may also stand inside a number.
DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}

_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)  # Excel's hint on a file's first line.
_LINE = re.compile(r".*\n|.+")
_WORDED_DATE = re.compile(rf"(?i)(\d\d? )?({'|'.join(name[:3] for name in MONTHS)})[a-z]* (\d\d? )?\d{{4}}")
_TRIAL_ROWS = 100
_TRIAL_CELLS = 10_000


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        """Not every "#" starts one: there are also "#N/A", "#12" and "# of rooms"."""
        first = self.cells[0]
        return first.startswith("#") and not (is_missing(first) or first[1:].isalnum() or first.startswith("# of "))


def split_rows(text: str, delimiter: str, origin: str) -> Iterator[Row]:
    """Every row that is not blank, with the number of the line that it starts on."""
    declared = _DECLARED.match(text)
    lines = (found[0] for found in _LINE.finditer(text, declared.end() if declared else 0))
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if tidy("".join(cells)):
                if reader.line_num > start and _swallows_rows(cells, delimiter):
                    raise csv.Error("it runs on into the next rows")
                yield Row(start, cells)
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"A cell on line {start:,} of {origin} does not end: {error}. Check its quotes.") from None


def start_of_line(text: str, number: int) -> int:
    """Where the line that `split_rows` gives this `number` starts."""
    declared = _DECLARED.match(text)
    return next(islice(_LINE.finditer(text, declared.end() if declared else 0), number - 1, None)).start()


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a stray quote has made one cell of lines that are rows in their own right."""
    inner = (line.split(delimiter) for cell in cells for line in cell.split("\n")[1:])
    return any(len(parts) >= len(cells) > 1 and any(map(is_number, parts)) for parts in inner)


def take_rows(rows: Iterator[Row], count: int, cells: int) -> list[Row]:
    """Up to `count` rows, and fewer of a table so wide that they would hold more than `cells`."""
    taken = []
    for row in islice(rows, count):
        taken.append(row)
        cells -= len(row.cells)
        if cells < 0 and len(taken) >= 10:
            break
    return taken


def detect_delimiter(text: str, origin: str) -> str:
    """The delimiter that splits the most of the first rows into one number of cells, with a number among them."""
    if declared := _DECLARED.match(text):
        return declared[1]
    scores, even = {}, []
    absent = [delimiter for delimiter in DELIMITERS.values() if delimiter != " " and delimiter not in text]
    for delimiter in (delimiter for delimiter in DELIMITERS.values() if delimiter not in absent[1:]):  # They tie.
        try:
            rows = take_rows(split_rows(text, delimiter, origin), _TRIAL_ROWS, _TRIAL_CELLS)
        except InputError:  # If this is the right delimiter, reading the table will tell of the stray quote.
            rows = [Row(0, found[0].split(delimiter)) for found in islice(_LINE.finditer(text), _TRIAL_ROWS)]
        cells = [row.cells for row in rows if not row.is_comment]
        scores[delimiter] = _score(cells)
        width, agreeing = max(Counter(map(len, cells)).items(), key=lambda item: item[1], default=(0, 0))
        if delimiter != " " and width > 1 and agreeing >= max(2, 0.8 * len(cells)):
            even.append(delimiter)
    if any(score[0] for delimiter, score in scores.items() if delimiter != " ") and scores[" "][2] < 1:
        del scores[" "]  # Text has spaces and numbers in it, too.
    best = max(scores, key=scores.__getitem__)
    by_numbers = scores[best][2] == 1 or (scores[best][0] and best != " ")
    return even[0] if even and not by_numbers else best  # A table may be all text.


def is_one_column(text: str) -> bool:
    """Whether the spaces lie within the cells, as in "USD 5" or "15 Mar 2023", below a first line of any kind."""
    lines = [tidy(found[0]) for found in islice(_LINE.finditer(text), 1, _TRIAL_ROWS)]
    cells = [line for line in lines if not is_missing(line)]
    return "\t" not in text and bool(cells) and all(_WORDED_DATE.fullmatch(cell) or _is_money(cell) for cell in cells)


def _is_money(cell: str) -> bool:
    return is_number(cell) and bool(unit_of(cell))


def _score(rows: list[list[str]]) -> tuple[bool, bool, float]:
    """Whether most rows split, whether the header splits as they do, and the share of their cells that are numbers."""
    numeric = [cells for cells in rows if any(map(is_number, cells))]
    if not numeric:
        return False, False, 0
    width, agreeing = Counter(map(len, numeric)).most_common(1)[0]
    filled = [cell for cells in numeric for cell in cells if tidy(cell)]
    headed = any(len(cells) == width for cells in takewhile(lambda cells: not any(map(is_number, cells)), rows))
    return width > 1 and 3 * agreeing >= len(rows), headed, sum(map(is_number, filled)) / len(filled)
