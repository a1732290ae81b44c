"""The space of a table's rows."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, ClassVar, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from dsrf.models.spaces.base import Space
from dsrf.models.spaces.table.arithmetic import clamped, constant, on_grid, pick, positions
from dsrf.models.spaces.table.formulas import Formula
from dsrf.models.spaces.table.grids import Grid, on_increments
from dsrf.models.spaces.table.lookups import Lookup
from dsrf.models.spaces.table.relations import Order, Relation, floored
from dsrf.models.spaces.table.variables import Coder, Variable, replaced
from dsrf.schema.columns import DAY, Column, level_numbers, number_from, time_numbers
from dsrf.schema.inputs import CONDITION
from dsrf.settings import added, settings, tag

_OTHER_LEVEL = 0.5  # What another level, or a missing value, counts as an error.


@settings
class Table(Space):
    """Rows are float64 cells, as `dsrf.schema.columns` describes them. Every state decodes to a possible row."""

    schema: tuple[Column, ...]
    bounds: tuple[tuple[float, float], ...]
    """The least and the greatest cell of each column."""
    variables: tuple[Variable, ...]
    relations: tuple[Annotated[Relation, Field(discriminator="name")], ...] = ()
    mixing: tuple[tuple[float, ...], ...] = ()
    """From the state's normal coordinates, which are uncorrelated, to the variables'. Empty for the identity."""
    columns: tuple[str, ...] = ()
    mean: tuple[float, ...] = ()
    scale: tuple[float, ...] = ()
    """These three describe the columns of the output `sample`."""
    name: Literal["table"] = tag("table")
    given: tuple[int, ...] = added(())
    """The columns that are the condition. They have no variables."""
    grids: tuple[Grid, ...] = added(())
    """For the columns that hold fewer values than their step allows."""

    mixed_precision: ClassVar[bool] = True

    @cached_property
    def coder(self) -> Coder:
        return Coder(self.variables, self._decided_gaps)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.coder.normals + sum(self.coder.groups),)

    @property
    def row_shape(self) -> tuple[int, ...]:
        return (len(self.schema),)

    def encode(self, rows: Tensor, random: np.random.Generator | None = None) -> Tensor:
        cells = rows.numpy()
        values = cells[:, [variable.column for variable in self.variables]]
        anchors = self.anchors_of(cells)
        for at, variable in enumerate(self.variables):
            if variable.role != "value" or variable.column in anchors:
                values[:, at] = self.part_of(cells, variable.column, variable.role, anchors)
        states = torch.from_numpy(self.coder.encode(values, random))
        if self.mixing:
            states[:, : self.coder.normals] @= self._unmixing
        return states.float()

    def anchors_of(self, rows: np.ndarray) -> dict[int, np.ndarray]:
        """For each column that is learned as a distance, what that is taken from in each row."""
        anchors = {}
        for relation in self.relations:
            at = relation.column
            if isinstance(relation, Formula):
                inputs = torch.from_numpy(rows[:, relation.inputs])
                anchors[at] = relation.anchor(inputs, self.schema[at].step, self.bounds[at])[:, 0].numpy()
            elif isinstance(relation, Order) and relation.anchors:
                anchors[at] = floored(rows[:, relation.earlier], self.schema[at])
        return anchors

    def part_of(self, rows: np.ndarray, at: int, role: str, anchors: dict[int, np.ndarray]) -> np.ndarray:
        """The values of the variable that has `role` in the column `at`; NaN where it does not apply."""
        cells = rows[:, at]
        if role == "gap":
            return cells * 0
        if role == "distance":
            return on_grid(torch.from_numpy(cells - anchors[at]), [self.schema[at].step]).numpy()
        if at in anchors:  # Its own value counts only where the anchor is missing.
            cells = np.where(np.isnan(anchors[at]), cells, np.nan)
        return cells if role == "value" else cells % DAY if role == "clock" else cells - cells % DAY

    def decode(self, states: Tensor) -> Tensor:
        return self.decode_with(states, {})

    @property
    def carried(self) -> tuple[str, ...]:
        return (CONDITION,) if self.given else ()

    def decode_with(self, states: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        condition = values.get(CONDITION)
        states = states.cpu().float()  # Not every device has float64.
        normals, one_hots = states[:, : self.coder.normals], states[:, self.coder.normals :]
        if self.mixing:
            normals = normals @ constant(np.array(self.mixing)).float()
        decoded = self.coder.decode(normals, one_hots)
        decoded = torch.cat([decoded, torch.zeros_like(decoded[:, :1])], dim=1)

        def part(*roles: str) -> Tensor:
            found = {variable.column: at for at, variable in enumerate(self.variables) if variable.role in roles}
            return decoded.index_select(1, positions([found.get(at, len(self.variables)) for at in range(width)]))

        width, (low, high) = len(self.schema), map(constant, np.array(self.bounds).T)
        cells = part("value", "day") + part("clock")
        cells = on_increments(clamped(cells, low, high), self.grids) + part("gap")
        if self.given and condition is not None:
            steps = [self.schema[at].step for at in self.given]
            cells = replaced(cells, self.given, on_grid(condition.cpu().double(), steps))
        if self.relations:
            cells = self._related(cells, part("distance") + part("gap"))
        if ids := [at for at, column in enumerate(self.schema) if column.type == "id"]:
            counted = torch.arange(cells.shape[0]).double()[:, None]
            cells = replaced(cells, ids, counted.expand(-1, len(ids)))
        return cells

    def numbered(self, rows: np.ndarray, first: int) -> np.ndarray:
        return number_from(first, rows, self.schema)

    def outputs(self, rows: Tensor) -> dict[str, Tensor]:
        places = [at for at, column in enumerate(self.schema) if column.numeric]
        numbers = rows.index_select(1, positions(places)) + constant([self.schema[at].origin for at in places])
        spelt = {}
        for place, at in enumerate(places):
            column, cells = self.schema[at], rows[:, at : at + 1]
            if column.has_levels:
                index = torch.where(cells.isnan(), constant([len(column.numbers)]), cells).long()
                spelt[place] = pick(constant(level_numbers(column)), index)
            elif column.is_time:  # A given date may lie outside the bounds, so no table would do.
                spelt[place] = time_numbers(cells, column, torch.floor)
        if spelt:
            numbers = replaced(numbers, list(spelt), torch.cat(list(spelt.values()), dim=1))
        return {"sample": numbers.float(), "table": rows}

    def normalized_error(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        spans = np.array([(high - low) or 1 for low, high in self.bounds])
        errors = np.abs(rows - others) / spans
        errors[np.array([column.has_levels for column in self.schema]) & (errors * spans >= 1)] = _OTHER_LEVEL
        errors[:, [column.type == "id" for column in self.schema]] = 0
        return np.where(np.isnan(rows) != np.isnan(others), _OTHER_LEVEL, np.nan_to_num(errors))

    @cached_property
    def _unmixing(self) -> Tensor:
        return torch.linalg.inv(constant(np.array(self.mixing)))

    @property
    def _decided_gaps(self) -> set[int]:
        return {lookup.column for lookup in self.relations if isinstance(lookup, Lookup) and lookup.only_gaps}

    def _rounding(self, at: int) -> float:
        """How far a given cell may lie from its float32, which is all that an export is told."""
        spacing = float(np.spacing(np.float32(max(map(abs, self.bounds[at])))))
        return spacing if at in self.given and spacing >= self.schema[at].step else 0.0

    def _related(self, cells: Tensor, distances: Tensor) -> Tensor:
        changed: dict[int, Tensor] = {}

        def column(at: int) -> Tensor:
            return changed[at] if at in changed else cells[:, at : at + 1]

        grids = {grid.column: grid for grid in self.grids}

        def grid(at: int) -> Grid:
            return grids.get(at) or Grid(at, self.schema[at].step)

        gap, decided_gaps, unbounded = constant([None]), self._decided_gaps, set[int]()
        free_gaps = {variable.column for variable in self.variables if None in variable.spikes} - decided_gaps
        for relation in self.relations:
            at = relation.column
            if at in self.given:
                continue
            if isinstance(relation, Lookup):
                changed[at] = relation.apply(column(at), column(relation.decider))
                continue
            step, (low, high) = self.schema[at].step, (constant([bound]) for bound in self.bounds[at])
            if isinstance(relation, Formula):
                anchor = relation.anchor(torch.cat(list(map(column, relation.inputs)), dim=1), step, self.bounds[at])
                changed[at] = on_grid(clamped(anchor + distances[:, at : at + 1], low, high), [step])
                continue
            own, earlier = column(at), _floored(column(relation.earlier), self.schema[at])
            if relation.anchors:
                alone = any(other.column == at and other.role in ("value", "day") for other in self.variables)
                anchored = earlier + distances[:, at : at + 1] + own * constant([0])  # It stays missing if it was.
                anchored = clamped(anchored, low, high)
                own = torch.where(earlier.isnan(), own if alone else gap, grid(at).nearest(anchored))
            least = earlier + constant([relation.least + self._rounding(relation.earlier)])
            own = torch.where(own < (least := grid(at).at_least(least)), least, own)
            # Only a column with missing values can end below an earlier one, as the last orders are not yet shipped.
            if relation.earlier in self.given or (relation.earlier in unbounded and at not in free_gaps):
                unbounded.add(at)  # A given value may lie past the range.
            else:
                own = torch.where(own > high, high if at in decided_gaps else gap, own)
            changed[at] = own
        # A column that is given, or is never missing, cannot give way. So those that must come before it do.
        orders = [order for order in self.relations if isinstance(order, Order) and order.earlier not in self.given]
        firm = decided_gaps | set(self.given)
        for order in reversed(orders):
            if order.column in firm:
                earlier = column(order.earlier)
                latest = column(order.column) - constant([order.least + self._rounding(order.column)])
                too_late = _floored(earlier, self.schema[order.column]) > latest
                changed[order.earlier] = torch.where(too_late, grid(order.earlier).at_most(latest), earlier)
                firm.add(order.earlier)
        return replaced(cells, list(changed), torch.cat(list(changed.values()), dim=1)) if changed else cells


def _floored(earlier: Tensor, column: Column) -> Tensor:
    return (earlier / constant([column.step])).floor() * constant([column.step]) if column.is_time else earlier
