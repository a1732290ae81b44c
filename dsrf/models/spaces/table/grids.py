"""The values that a column keeps to, such as multiples of 500, prices that end in .99, or a few dozen sizes."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dsrf.models.spaces.table.arithmetic import constant, last_at_most, on_grid, pick, positions
from dsrf.models.spaces.table.variables import replaced
from dsrf.schema.columns import Column, value_range
from dsrf.settings import settings

MAX_ATOMS = 1024

_EVIDENCE = 12  # An increment is kept if chance would give it with a probability below e to minus this.
_ALMOST_HALF = 0.499


@settings
class Grid:
    """A column's cells are multiples of `step`, and lie a multiple of `increment` from `start`, unless those are 0."""

    column: int
    step: float
    increment: float = 0.0
    start: float = 0.0
    values: tuple[float, ...] = ()
    """All that the column holds, in order, if they are few. Beyond their ends the increment goes on."""

    def nearest(self, cells: Tensor) -> Tensor:
        if not self.values:
            return self._rounded(cells)
        values = np.array(self.values)
        return self._among_values(cells, (values + np.append(values[0], values[:-1])) / 2, values)

    def at_least(self, cells: Tensor) -> Tensor:
        return self._bounded(cells, 1)

    def at_most(self, cells: Tensor) -> Tensor:
        return self._bounded(cells, -1)

    def _bounded(self, cells: Tensor, side: int) -> Tensor:
        cells = on_grid(cells + constant([side * _ALMOST_HALF * self.step]), [self.step])
        found = self._rounded(cells + constant([side * (self.increment - self.step) / 2])) if self.increment else cells
        if not self.values:
            return found
        # On negated keys, the last that is at most the value is the first that is at least it.
        values = np.array(self.values)[::-side]
        keys, wanted = -side * values, constant([-side]) * cells
        return torch.where(wanted < constant(keys[:1]), found, self._among_values(wanted, keys, values))

    def _rounded(self, cells: Tensor) -> Tensor:
        return _to_increments(cells, [self]) if self.increment else on_grid(cells, [self.step])

    def _among_values(self, wanted: Tensor, keys: np.ndarray, values: np.ndarray) -> Tensor:
        found = last_at_most(constant(keys), np.array([0]), np.array([len(keys) - 1]), wanted)
        return torch.where(wanted.isnan(), wanted, pick(constant(values), found))


def on_increments(cells: Tensor, grids: Sequence[Grid]) -> Tensor:
    """Whole rows, with each column that has an increment rounded to it."""
    if not (grids := [grid for grid in grids if grid.increment]):
        return cells
    places = [grid.column for grid in grids]
    return replaced(cells, places, _to_increments(cells.index_select(1, positions(places)), grids))


def is_closed(counts: np.ndarray) -> bool:
    """Values seen once estimate the share of those not yet seen (Good-Turing). If it is small, none are made up."""
    return bool((counts == 1).sum() <= counts.sum() / 50 and len(counts) <= MAX_ATOMS)


def find_grid(at: int, cells: np.ndarray, column: Column, is_ordered: bool) -> Grid | None:
    """A closed column's own variable keeps to its values, so it needs a grid only where an order can move it."""
    values, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
    if len(values) < 2 or ((closed := is_closed(counts)) and not is_ordered):
        return None
    grid = Grid(at, column.step, values=tuple(values.tolist()) if closed else ())
    low, high = value_range(values)
    if column.step and max(-low, high) / column.step < 2**52:
        steps = int(np.gcd.reduce(((values - low) / column.step).round().astype(np.int64)))
        if steps > 1 and (len(values) - 1) * math.log(steps) > _EVIDENCE:
            return Grid(at, column.step, steps * column.step, low, grid.values)
    return grid if closed else None


def _to_increments(cells: Tensor, grids: Sequence[Grid]) -> Tensor:
    increments, starts = constant([grid.increment for grid in grids]), constant([grid.start for grid in grids])
    return on_grid(((cells - starts) / increments).round() * increments + starts, [grid.step for grid in grids])
