"""A table that is split into columns, and not yet typed."""

from collections.abc import Callable
from dataclasses import dataclass, field

import pyarrow as pa


@dataclass(frozen=True)
class RawColumn:
    position: int
    """Its position in the source, from 0."""
    name: str
    """Its name, or "" if it has none."""
    cells: pa.ChunkedArray
    numeric: bool
    """Whether the source means it as numbers: it has such a type, or most of its first cells are numbers."""
    dtype: str = ""
    """Its type in pandas, as in `Column`."""
    examples: tuple[str, ...] = ()
    """How a file of text spells the first cells."""
    part_of: str | None = None
    """The column of lists in which this is one place."""

    @property
    def label(self) -> str:
        return self.name or f"column {self.position + 1}"

    @property
    def title(self) -> str:
        return f"column '{self.name}'" if self.name else self.label


@dataclass(frozen=True)
class Grid:
    origin: str
    columns: list[RawColumn]
    named: bool = True
    decimal: str | None = "point"
    place: Callable[[int], str] = field(default=lambda row: f"row {row + 1:,}")
    """How messages name a row, such as "line 12"."""
