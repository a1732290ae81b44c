"""Some typed columns, as a condition."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from dsrf.models.spaces.base import Codec
from dsrf.schema.columns import Column, value_range
from dsrf.settings import settings, tag

_MAX_ONE_HOT = 64
_CODE_SIZE = 32
_PIECES = 8
_HEIGHT = 3.0


@settings
class Columns(Codec):
    """Rows are cells, as `dsrf.schema.columns` describes them. Unlike a table's, these states are only ever read.

    A level is one-hot, or among many has a fixed code. A number fills one ramp for each eighth of its distribution, so
    that the network sees it finely where values are dense, and a last value says whether it is missing.
    """

    schema: tuple[Column, ...]
    knots: tuple[tuple[float, ...], ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    has_gaps: tuple[bool, ...]
    name: Literal["columns"] = tag("columns")

    @classmethod
    def fit(cls, rows: np.ndarray, schema: Sequence[Column]) -> "Columns":
        knots = []
        for cells, column in zip(rows.T.astype(np.float32), schema, strict=True):
            filled = cells[~np.isnan(cells)]
            numbers = len(filled) and not column.has_levels
            found = np.quantile(filled, np.linspace(0, 1, _PIECES + 1), method="nearest") if numbers else ()
            knots.append(tuple(np.unique(found).tolist()))
        low, high = zip(*map(value_range, rows.T), strict=True)
        plain = tuple(replace(column, reason="") for column in schema)
        return cls(plain, tuple(knots), low, high, tuple(np.isnan(rows).any(axis=0).tolist()))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.encode(torch.zeros(1, len(self.schema))).shape[1:])

    @property
    def row_shape(self) -> tuple[int, ...]:
        return (len(self.schema),)

    def encode(self, rows: Tensor, random: np.random.Generator | None = None) -> Tensor:
        rows, parts = rows.float(), []
        for at, column in enumerate(self.schema):
            cells = rows[:, at : at + 1]
            if column.has_levels:
                count = len(column.levels)
                index = torch.where(cells.isnan(), count, cells.round().clamp(0, count)).long()
                parts.append(torch.from_numpy(_codes(count + 1)).to(rows.device).index_select(0, index[:, 0]))
                continue
            if len(self.knots[at]) > 1:
                knots = rows.new_tensor(self.knots[at])
                ramps = ((cells - knots[:-1]) / (knots[1:] - knots[:-1])).clamp(0, 1)
                whole = _HEIGHT * ((cells - knots[:1]) / (knots[-1:] - knots[:1])).clamp(-1, 2)
                parts.append(torch.where(cells.isnan(), 0, torch.cat([2 * ramps - 1, whole], dim=1)))
            parts.append(_HEIGHT * cells.isnan().float())
        return torch.cat(parts, dim=1)

    def dummy_rows(self, random: np.random.Generator, count: int) -> np.ndarray:
        cells = random.uniform(self.low, self.high, (count, len(self.schema)))
        return np.where([column.has_levels for column in self.schema], cells.round(), cells)


@lru_cache(64)
def _codes(count: int) -> np.ndarray:
    if count <= _MAX_ONE_HOT:
        return _HEIGHT * np.eye(count, dtype=np.float32)
    # Waves at unrelated frequencies are as good as random codes, and need no generator to stay the same for ever.
    phases = np.outer(np.arange(1, count + 1), 100 * np.sqrt(np.arange(_CODE_SIZE) + np.pi))
    return np.cos(phases).astype(np.float32)
