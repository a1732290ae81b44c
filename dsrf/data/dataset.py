"""Rows in the data's own units, with what is known about them."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from dsrf.data.paging import block_rows, blocks_of, copy_rows
from dsrf.data.toys import Toy
from dsrf.errors import InputError
from dsrf.schema.channels import Channels
from dsrf.schema.columns import Column, as_numbers
from dsrf.schema.columns.frames import to_pandas
from dsrf.schema.inputs import CONDITION, LABEL, Values


class Skipped(NamedTuple):
    """A file, row or column that was left out."""

    what: str
    why: str


@dataclass(frozen=True)
class Provenance:
    """How rows came from their source, by which they find their conditions."""

    names: tuple[str, ...] = ()
    """Each row's file, without its suffix, if it has one of its own."""
    dropped: tuple[int, ...] = ()
    """The numbers in the source of the rows that were left out."""
    cropped: bool = False
    """Whether images were cut to their central square."""
    pixel_range: tuple[float, float] | None = None
    """The values of black and white in picture files of more than 8 bits."""


@dataclass(frozen=True, eq=False, repr=False)
class Dataset(Sequence[np.ndarray]):
    """A sequence of uint8 images `(H, W, C)`, float32 points `(d,)` or arrays, or a typed table's float64 cells.

    Points and arrays whose offset float32 cannot hold are float64. Rows from files are memory-mapped.
    """

    _rows: np.ndarray
    name: str
    format: str = "array"
    labels: np.ndarray | None = None
    """int64, one position in `classes` for each row."""
    classes: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    skipped: tuple[Skipped, ...] = ()
    notes: tuple[str, ...] = ()
    """What the reader decided that the user did not say."""
    toy: Toy | None = None
    schema: tuple[Column, ...] = field(default=(), kw_only=True)
    """A typed table's columns."""
    channels: Channels | None = field(default=None, kw_only=True)
    """Where an array's rows have their channels."""
    conditions: Mapping[str, "Dataset"] = field(default_factory=dict, kw_only=True)
    """What each row is given, by the name of the input."""
    given_columns: tuple[int, ...] = field(default=(), kw_only=True)
    """The positions of a table's own columns that are its condition."""
    whole: tuple[bool, ...] = field(default=(), kw_only=True)
    """Which channels of an array, or columns of points, are generated as whole numbers. Empty if none is."""
    warnings: tuple[str, ...] = field(default=(), kw_only=True)
    """What the reader changed of the values or of their type, or lost."""
    provenance: Provenance = field(default=Provenance(), kw_only=True)
    _kind: str | None = field(default=None, kw_only=True)
    _digest: str | None = field(default=None, kw_only=True)
    """The SHA-256 of the bytes of `_rows`, where it is known already."""
    _chosen: np.ndarray | None = field(default=None, kw_only=True)
    """The positions in `_rows` that a subset holds."""

    @classmethod
    def from_array(
        cls,
        rows: ArrayLike,
        name: str = "array",
        labels: ArrayLike | None = None,
        classes: Sequence[str] = (),
        columns: Sequence[str] = (),
    ) -> "Dataset":
        """Wrap uint8 images `(N, H, W, C)` or points `(N, d)` that are in memory. `labels` count from 0."""
        array = np.asarray(rows)
        if array.ndim == 2 and array.dtype.kind in "fiub":
            array = array.astype(np.float32, copy=False)
        elif array.ndim != 4 or array.dtype != np.uint8:
            raise InputError(
                f"{name} is {array.dtype} of shape {array.shape}. Give uint8 images (N, H, W, C) or points (N, d)."
            )
        if labels is not None:
            labels = np.asarray(labels, np.int64)
            if labels.shape != (len(array),):
                raise InputError(f"{name} has {len(array):,} rows, but labels of shape {labels.shape}. Give one a row.")
            classes = classes or [str(label) for label in range(labels.max(initial=-1) + 1)]
        return cls(array, name, labels=labels, classes=tuple(classes), columns=tuple(columns))

    @classmethod
    def of_arrays(cls, rows: np.ndarray, channels: Channels, name: str) -> "Dataset":
        """Wrap float32 rows of any shape that are in memory."""
        return cls(rows, name, channels=channels, _kind="array")

    @property
    def kind(self) -> str:
        """The name of the space that these rows lie in."""
        return self._kind or ("images" if self._rows.ndim == 4 else "points")

    @property
    def row_shape(self) -> tuple[int, ...]:
        return self._rows.shape[1:]

    @property
    def given_shape(self) -> tuple[int, ...]:
        """The shape in which a caller gives a row, if it is a condition."""
        return self.row_shape

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the rows and labels. It does not depend on the file's place, age or format."""
        digest = self._digest
        if digest is None:
            rows = hashlib.sha256()
            for block in blocks_of(self._rows):
                rows.update(np.ascontiguousarray(block).data)
            digest = rows.hexdigest()
        whole = hashlib.sha256(f"{self._rows.shape} {digest}".encode())
        for part in (self._chosen, self.labels):
            whole.update(b"none" if part is None else part.astype("<i8").tobytes())
        for column in self.schema:  # What a cell means.
            whole.update(ascii((column.type, column.origin, column.levels)).encode())
        if self.channels or self.conditions:
            given = {name: condition.fingerprint for name, condition in self.conditions.items()}
            alone = given.pop(CONDITION, None)
            whole.update(ascii((self.channels, self.given_columns, alone, *given.items())).encode())
        whole.update(bytes(self.whole))
        return whole.hexdigest()

    def take(self, indices: ArrayLike) -> np.ndarray:
        """A writable copy of the rows at `indices`, as one array."""
        return copy_rows(self._rows, self._positions(indices))

    def inputs(self, indices: ArrayLike) -> Values:
        """The class and the conditions of the rows at `indices`."""
        label = {} if self.labels is None else {LABEL: self.labels[np.asarray(indices, np.int64)]}
        return label | {name: condition.take(indices) for name, condition in self.conditions.items()}

    def valid(self, indices: ArrayLike) -> np.ndarray | None:
        """For rows that may be padded: which places on their first axis hold real values."""
        return None

    def held_out(self, share: float) -> np.ndarray:
        """Which rows a holdout of `share` takes. They are the same under every seed, so that scores compare."""
        chosen = np.zeros(len(self), bool)
        chosen[np.random.default_rng(0).permutation(len(self))[: int(len(self) * share)]] = True
        return chosen

    def batches(self, size: int | None = None) -> Iterator[np.ndarray]:
        """Every row in order, by default a few megabytes at a time. The last batch may be short."""
        size = size or block_rows(self._rows)
        return (self[start : start + size] for start in range(0, len(self), size))

    def subset(self, indices: ArrayLike) -> Self:
        """The rows at `indices`, not copied."""
        labels = None if self.labels is None else self.labels[np.asarray(indices, np.int64)]
        given = {name: one.subset(indices) for name, one in self.conditions.items()}
        return replace(self, labels=labels, conditions=given, _chosen=self._positions(indices))

    def with_rows(self, rows: np.ndarray) -> "Dataset":
        """The same labels and conditions, with these float32 arrays in place of the rows."""
        return replace(self, _rows=rows, channels="first", whole=(), _kind="array", _digest=None, _chosen=None)

    def shuffled(self, seed: int) -> Self:
        return self.subset(np.random.default_rng(seed).permutation(len(self)))

    def only_columns(self, places: Sequence[int]) -> "Dataset":
        """Some columns of a table or of points, with no condition."""
        names = tuple(self.columns[at] for at in places if self.columns)
        schema = tuple(self.schema[at] for at in places if self.schema)
        plain: dict[str, Any] = {"conditions": {}, "given_columns": (), "_digest": None}
        plain["whole"] = tuple(self.whole[at] for at in places if self.whole)
        return replace(self, _rows=self._rows[:, list(places)], columns=names, schema=schema, **plain)

    def given_own_columns(self, places: Sequence[int]) -> "Dataset":
        """A typed table, with its columns at `places` as its condition."""
        own = {CONDITION: self.only_columns(places)} if places else {}
        return replace(self, conditions={**self.conditions, **own}, given_columns=tuple(places))

    def numbers(self) -> "Dataset":
        """A typed table's numeric columns, as float32 points."""
        names = tuple(column.name for column in self.schema if column.numeric and self.columns)
        return replace(
            self, _rows=as_numbers(self._rows, self.schema), columns=names, schema=(), _kind=None, _digest=None
        )

    def with_cells(self, convert: Callable[[np.ndarray], np.ndarray], schema: tuple[Column, ...]) -> "Dataset":
        """A typed table of what `convert` makes of this one's cells."""
        names = tuple(column.name for column in schema if self.columns)
        return replace(self, _rows=convert(self._rows), columns=names, schema=schema, _digest=None)

    def to_pandas(self) -> Any:
        """A typed table as a DataFrame."""
        return to_pandas(self[:], self.schema)

    def describe(self) -> dict[str, Any]:
        """For a typed table: the facts of its numeric columns, and under "types" those of every column."""
        if self.schema:
            gaps = np.isnan(self[:]).sum(axis=0).tolist()
            types = [
                {"name": column.name, "type": column.type, "gaps": count, "reason": column.reason}
                for column, count in zip(self.schema, gaps, strict=True)
            ]
            return {**self.numbers().describe(), "types": types}
        extras: dict[str, Any] = {"channels": self.channels} if self.channels else {}
        given = {
            name: {"kind": one.kind, "shape": list(one.row_shape), "columns": list(one.columns)}
            for name, one in self.conditions.items()
        }
        extras |= {"given": given[CONDITION] if list(given) == [CONDITION] else given} if given else {}
        return {
            "name": self.name,
            "format": self.format,
            "kind": self.kind,
            "count": len(self),
            "shape": list(self.row_shape),
            **extras,
            "columns": list(self.columns),
            "classes": list(self.classes),
            "fingerprint": self.fingerprint,
            "notes": [*self.notes, *self.warnings],
            "skipped": [entry._asdict() for entry in self.skipped],
        }

    def _positions(self, indices: ArrayLike) -> np.ndarray:
        positions = np.asarray(indices, np.int64)
        return positions if self._chosen is None else self._chosen[positions]

    def __len__(self) -> int:
        return len(self._rows if self._chosen is None else self._chosen)

    @overload
    def __getitem__(self, index: int) -> np.ndarray: ...
    @overload
    def __getitem__(self, index: slice) -> Any: ...
    def __getitem__(self, index: int | slice) -> Any:
        return copy_rows(self._rows, index if self._chosen is None else self._chosen[index])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __repr__(self) -> str:
        return f"<Dataset {self.name}: {len(self):,} {'rows' if self._kind else self.kind} of shape {self.row_shape}>"
