"""A column while its type is being found."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsrf.data.settings import DataSettings
from dsrf.data.tabular.cells import Texts, parse_numbers
from dsrf.data.tabular.raw_table import Grid, RawColumn
from dsrf.schema.columns import Column, ColumnType

AS_MISSING = "count as missing"
"""The words of every note about cells that could not be read."""

Typed = tuple[Column, np.ndarray]
"""A column and its cells."""


class LeftOut(Exception):
    """The column is left out of training, for the reason given."""


@dataclass
class Examined:
    raw: RawColumn
    grid: Grid
    settings: DataSettings
    stated: str | None
    """The type that the user named."""
    notes: list[str]
    """What the user should know."""

    @cached_property
    def texts(self) -> Texts:
        return Texts.of(self.raw.cells)

    @cached_property
    def numbers(self) -> tuple[np.ndarray, np.ndarray]:
        return parse_numbers(self.raw.cells, self.grid.decimal)

    @cached_property
    def _words(self) -> str:
        parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.raw.name)
        return " ".join(re.findall(r"[^\W\d_]+|#", parted.lower()))

    def is_named(self, pattern: str) -> bool:
        """Whether `pattern` matches whole words of the name, in which `shipDate2` and `ship_date` are "ship date"."""
        return re.search(rf"(?<!\S)(?:{pattern})(?!\S)", self._words) is not None

    def holds(self, pattern: str) -> bool:
        return bool(pc.any(pc.match_substring_regex(self.raw.cells, pattern)).as_py())

    def column(self, kind: ColumnType, reason: str, **more: Any) -> Column:
        return Column(self.raw.label, kind, dtype=self.raw.dtype, reason=reason, **more)

    def with_cells(self, cells: pa.Array) -> Self:
        return replace(self, raw=replace(self.raw, cells=pa.chunked_array([cells]), examples=()))

    def tell(self, sentence: str) -> None:
        self.notes.append(f"In {self.raw.title}, {sentence}")

    def override(self, kind: str) -> str:
        """The flag that gives this column the type `kind`."""
        is_plain = re.fullmatch(r"[A-Za-z_]\w*", self.raw.name, re.ASCII)
        return f"--set data.types.{self.raw.name if is_plain else self.raw.position + 1}={kind}"
