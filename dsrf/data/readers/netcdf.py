"""NetCDF-4's packed and missing values, by the CF conventions. The file itself is HDF5."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsrf.data.mapping import spooled
from dsrf.data.paging import blocks_of

_UNWRITTEN = 9.969209968386869e36  # What NetCDF leaves in a variable of floats that names no fill value.


@dataclass(frozen=True)
class Packing:
    scale: float
    offset: float
    missing: tuple[Any, ...]
    valid: tuple[Any, Any]
    """These two are in the stored units."""
    unsigned: bool

    @classmethod
    def of(cls, attributes: Mapping[str, Any]) -> "Packing":
        def numbers(name: str) -> list[Any]:
            values = np.ravel(attributes.get(name, []))
            return list(values) if values.dtype.kind in "fiu" else []

        missing = numbers("_FillValue") or [_UNWRITTEN] * ("DIMENSION_LIST" in attributes)
        low, high = (
            numbers("valid_range")[:1] or numbers("valid_min"),
            numbers("valid_range")[1:] or numbers("valid_max"),
        )
        return cls(
            float((*numbers("scale_factor"), 1)[0]),
            float((*numbers("add_offset"), 0)[0]),
            tuple(value for value in missing + numbers("missing_value") if not np.isnan(value)),
            ((*low, None)[0], (*high, None)[0]),
            any(np.ravel(attributes.get("_Unsigned", "")).astype(str) == "true"),
        )

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def unpacked(self, stored: np.ndarray) -> np.ndarray:
        """The values in their physical units, with NaN for a missing one. If nothing changes, `stored` itself."""
        if stored.dtype.kind not in "fiu":
            return stored
        rows = self._signless(stored)
        has_marks = self.missing or self.valid != (None, None)
        if not (self.is_scaled or (has_marks and any(self._is_missing(block).any() for block in blocks_of(rows)))):
            return rows
        blocks = (
            np.where(self._is_missing(block), np.nan, block.astype(np.float64) * self.scale + self.offset)
            for block in blocks_of(rows)
        )
        return spooled(blocks, rows.shape, np.dtype(np.float64))

    def _is_missing(self, block: np.ndarray) -> np.ndarray:
        def like_block(mark: Any) -> Any:
            return np.asarray(mark).astype(block.dtype) if block.dtype.kind == "f" else self._signless(np.asarray(mark))

        found = np.isin(block, [like_block(mark) for mark in self.missing])
        for bound, is_past in zip(self.valid, (np.less, np.greater), strict=True):
            # Some files give the bounds of packed integers as floats, in the physical units.
            if bound is not None and (block.dtype.kind == "f" or bound.dtype.kind != "f"):
                found |= is_past(block, like_block(bound))
        return found

    def _signless(self, values: np.ndarray) -> np.ndarray:
        return values.view(values.dtype.str.replace("i", "u")) if self.unsigned else values
