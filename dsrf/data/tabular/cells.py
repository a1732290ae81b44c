"""A column of text as numbers, or as its distinct texts. Python sees each distinct cell once at most."""

import unicodedata
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsrf.data.tabular.numbers import is_missing, is_missing_level, tidy, to_number
from dsrf.schema.columns.spelling import unguarded

_MAX_FLOAT32 = 2.0**128 - 2.0**103 - 2.0**75  # Anything larger rounds to infinity in float32.


@dataclass(frozen=True)
class Texts:
    distinct: list[str]
    codes: np.ndarray
    """Each row's position in `distinct`; -1 for a missing value."""

    @classmethod
    def of(cls, cells: pa.ChunkedArray) -> "Texts":
        coded = pc.dictionary_encode(cells.cast(pa.large_string()).combine_chunks())
        places: dict[str, int] = {}
        cleaned = (unicodedata.normalize("NFC", unguarded(tidy(text))) for text in coded.dictionary.to_pylist())
        merged = [-1 if is_missing_level(text) else places.setdefault(text, len(places)) for text in cleaned]
        return cls(list(places), np.array([*merged, -1])[coded.indices.fill_null(-1).to_numpy()])

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.codes + 1, minlength=len(self.distinct) + 1)[1:]

    def by_row(self, values: np.ndarray | list[float], missing: float = np.nan) -> np.ndarray:
        """One of `values`, which belong to the distinct texts, for each row."""
        return np.append(values, missing)[self.codes]


def parse_numbers(cells: pa.ChunkedArray, decimal: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The float64 values, with NaN where there is no number, and the rows whose cell is neither number nor missing."""
    values = _cast(cells, decimal)
    if values is None:
        texts = Texts.of(cells)
        numbers = np.array([to_number(text, decimal) for text in texts.distinct], np.float64)
        is_odd = np.isnan(numbers)
        is_odd[is_odd] = [not is_missing(texts.distinct[at]) for at in np.flatnonzero(is_odd)]
        values, odd = texts.by_row(numbers), texts.by_row(is_odd, False)
    else:
        odd = np.zeros(len(values), bool)
    if len(values) and not (values.min() >= -_MAX_FLOAT32 and values.max() <= _MAX_FLOAT32):
        odd |= np.isfinite(values) & (np.abs(values) > _MAX_FLOAT32)
        values = np.where(np.abs(values) <= _MAX_FLOAT32, values, np.nan)
    return values, np.flatnonzero(odd)


def _cast(cells: pa.ChunkedArray, decimal: str | None) -> np.ndarray | None:
    """The whole column at once, if every number in it is spelled plainly."""
    if not is_text_type(cells.type):
        return _to_numpy(cells.cast(pa.float64(), safe=False))
    if decimal == "comma":
        if pc.any(pc.match_substring(cells, ".")).as_py():  # It groups thousands.
            return None
        cells = pc.replace_substring(cells, ",", ".")
    for prepare in (lambda part: part, pc.utf8_trim_whitespace):
        try:
            prepare(cells[:64]).cast(pa.float64())  # A cast that fails on every cell is slow.
            return _to_numpy(prepare(cells).cast(pa.float64()))
        except pa.ArrowInvalid:
            continue
    return None


def _to_numpy(numbers: pa.ChunkedArray) -> np.ndarray:
    """pyarrow's own conversion imports pandas, which takes longer than reading most tables."""
    if numbers.null_count or not len(numbers):
        return numbers.to_numpy()
    return np.concatenate([np.from_dlpack(chunk) for chunk in numbers.chunks])


def is_text_type(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)
