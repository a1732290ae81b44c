"""A model's named inputs, as its callers see them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dsrf.schema.axes import Axes, spelled
from dsrf.schema.columns import Column

LABEL = "label"
"""The name of the input that holds a class."""
CONDITION = "condition"
"""The name of a model's only condition, and of a table's given columns. Other conditions keep their own names."""
SOURCE = "source"
"""The name of the rows that a flow from data to data starts from. They take the place of the noise."""
RESERVED = ("noise", LABEL, "sample", "table")
"""The names that an export uses for itself."""

Values = dict[str, np.ndarray]
"""Inputs by name, in the data's own units, with the batch first."""

Absence = Literal["learned", "forgotten", "never"]
"""Whether a model can do without an input: it learned to, retraining made it forget, or it never could."""


@dataclass(frozen=True)
class InputSchema:
    """One input of a model, and of its export."""

    name: str
    shape: tuple[int, ...]
    dtype: str
    absence: Absence
    """Whether doing without it was "learned", "forgotten" in retraining, or "never" trained."""
    space: dict[str, Any]
    """The record of its codec, which holds the classes, the columns or the training range."""
    known_as: str = ""
    """The name in the training data of the input `condition`, such as that of its array."""
    channels: tuple[str, ...] = ()
    """The names of the values along its last axis, if the training data gave them any."""

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> "InputSchema":
        names = record.get("known_as", ""), tuple(record.get("channels", ()))
        return cls(record["name"], tuple(record["shape"]), record["dtype"], record["absence"], record["space"], *names)

    @property
    def columns(self) -> tuple[Column, ...]:
        return columns_of(self.space)

    @property
    def bounds(self) -> list[tuple[float, float] | None]:
        """The least and the greatest training cell of each column, where they are recorded."""
        known = list(zip(self.space.get("low", ()), self.space.get("high", ()), strict=True))
        return [*known] or [None] * len(self.columns)

    @property
    def is_image(self) -> bool:
        return self.space["name"] in ("images", "frames")

    @property
    def is_raw(self) -> bool:
        """Whether an imported network takes it as it is."""
        return bool(self.space["name"] == "raw")

    @property
    def axes(self) -> Axes:
        """A raw input's letters. On an axis that has one, any length will do in place of that in `shape`."""
        return tuple(self.space.get("axes", ()))

    def describe(self) -> str:
        if self.is_raw:
            return f"{self.dtype} of shape ({spelled(self.shape, self.axes).replace(',', ', ')})"
        if self.columns:
            return f"the columns {', '.join(column.name for column in self.columns)}"
        kind = "uint8 images" if self.is_image else "numbers" if self.dtype.startswith("float") else "integers"
        return f"{kind} of shape {self.shape}"


def columns_of(space: Mapping[str, Any]) -> tuple[Column, ...]:
    """The typed columns in the record of a space. Only a table's has any."""
    return tuple(map(Column.from_json, space.get("schema", ())))
