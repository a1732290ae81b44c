"""Inputs that stay integers up to the network: a class, and arrays such as token ids or masks."""

import math
from collections.abc import Iterable
from typing import Literal

import numpy as np
from torch import Tensor

from dsrf.models.spaces.base import Codec
from dsrf.settings import Count, NonNegative, settings, tag

_KEPT_DTYPES = ("bool", "uint8", "int32")  # Any other integer becomes int64.
_MAX_VOCABULARY = 1 << 18
_MIN_USES_PER_VALUE = 8  # An embedding of rarer values would memorise their rows.


@settings
class Classes(Codec):
    """A row is the int64 number of one of `names`. The number after the last means "any class"."""

    names: tuple[str, ...]
    name: Literal["classes"] = tag("classes")

    shape = row_shape = ()
    row_dtype = "int64"

    def encode(self, rows: Tensor, random: np.random.Generator | None = None) -> Tensor:
        return rows

    def dummy_rows(self, random: np.random.Generator, count: int) -> np.ndarray:
        return np.arange(count) % len(self.names)


@settings
class Integers(Codec):
    """Rows of shape `dims` become flat int64 states.

    A network sees each value standardised. If values repeat, as token ids do, it also learns an embedding for each of
    the `vocabulary` values from `low` on.
    """

    dims: tuple[Count, ...]
    dtype: str
    low: tuple[int]
    high: tuple[int]
    mean: float
    std: NonNegative
    vocabulary: int
    name: Literal["integers"] = tag("integers")

    @classmethod
    def fit(cls, batches: Iterable[np.ndarray]) -> "Integers":
        found = []
        for rows in batches:
            found.append(np.unique(rows.astype(np.int64), return_counts=True))
        values, counts = map(np.concatenate, zip(*found, strict=True))
        low, high, mean = int(values.min()), int(values.max()), np.average(values, weights=counts)
        std = math.sqrt(np.average((values - mean) ** 2, weights=counts))
        repeats = high - low < _MAX_VOCABULARY and counts.sum() >= _MIN_USES_PER_VALUE * len(np.unique(values))
        dtype = rows.dtype.name if rows.dtype.name in _KEPT_DTYPES else "int64"
        return cls(rows.shape[1:], dtype, (low,), (high,), mean, std, (high - low + 1) * bool(repeats))

    @property
    def shape(self) -> tuple[int, ...]:
        return (math.prod(self.dims),)

    @property
    def row_shape(self) -> tuple[int, ...]:
        return self.dims

    @property
    def row_dtype(self) -> str:
        return self.dtype

    def encode(self, rows: Tensor, random: np.random.Generator | None = None) -> Tensor:
        return rows.flatten(1).long()

    def dummy_rows(self, random: np.random.Generator, count: int) -> np.ndarray:
        return random.integers(*self.low, *self.high, (count, *self.dims), endpoint=True).astype(self.dtype)
