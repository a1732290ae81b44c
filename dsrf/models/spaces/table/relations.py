"""What holds in every training row, and so is made to hold in every sample."""

import graphlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from dsrf.models.spaces.table.arithmetic import constant, last_at_most, pick
from dsrf.models.spaces.table.formulas import Formula, find_formulas
from dsrf.schema.columns import Column
from dsrf.settings import settings, tag

_MISSING_KEY = 1e300
_TRIAL_ROWS = 256  # Most pairs of columns fail on these, which keeps a wide table quick.
_EVIDENCE = 20  # A relation is kept if chance would give it with a probability below e to minus this.
_MAX_KEYS = 10_000
_WIDE = 100
_MAX_BANDS = 16
_MAX_ORDERS_OF_NUMBERS = 16  # Each makes the export longer, and a wide table has many by chance.


@settings
class Order:
    """`column` is never below `earlier` plus `least`. A date is compared with a time by that time's day."""

    column: int
    earlier: int
    least: float
    anchors: bool
    """Whether the flow learns `column` as its distance from `earlier`, however small that is beside their range."""
    name: Literal["order"] = tag("order")


@settings
class Lookup:
    """`decider` decides `column`: it takes the value at the first key that is not below the decider's."""

    column: int
    decider: int
    keys: tuple[float, ...]
    values: tuple[float | None, ...]
    only_gaps: bool = False
    """The values are 0 or missing, and are added to the column."""
    name: Literal["lookup"] = tag("lookup")

    def apply(self, cells: Tensor, decider: Tensor) -> Tensor:
        # On negated keys, the last that is at most the value is the first that is at least it.
        keys = constant(-np.array(self.keys[::-1]))
        wanted = torch.where(decider.isnan(), constant([_MISSING_KEY]), decider)
        found = last_at_most(keys, np.array([0]), np.array([len(self.keys) - 1]), -wanted)
        values = pick(constant(self.values[::-1]), found)
        return cells + values if self.only_gaps else values


Relation = Order | Lookup | Formula


def floored(earlier: np.ndarray, column: Column) -> np.ndarray:
    return np.floor(earlier / column.step) * column.step if column.is_time else earlier


def find_relations(rows: np.ndarray, schema: Sequence[Column], given: Sequence[int] = ()) -> tuple[Relation, ...]:
    """The relations in the order in which to enforce them: a column is settled before another depends on it."""
    varying = [at for at, column in enumerate(schema) if column.type != "id" and len(np.unique(rows[:, at])) > 1]
    earlier: dict[int, list[int]] = {at: [] for at in varying}
    for kinds in (("date", "datetime"), ("time",)):
        _find_orders(rows, schema, [at for at in varying if schema[at].type in kinds], earlier)
    ordered = {at for later, others in earlier.items() if others for at in (later, *others)}
    lookups = list(_find_lookups(rows, schema, varying, ordered, given))
    tied = {at for lookup in lookups for at in (lookup.column, lookup.decider) if not lookup.only_gaps}
    numbers = [at for at in varying if schema[at].type in ("real", "whole") and not schema[at].origin]
    numbers = [at for at in numbers if at not in tied]
    _find_orders(rows, schema, numbers, earlier)

    needs, formulas = {at: others.copy() for at, others in earlier.items()}, {}
    for formula in find_formulas(
        rows, schema, numbers, lambda at, of: at not in given and not _precedes(at, of, needs)
    ):
        formulas[formula.column] = formula
        needs[formula.column] += formula.inputs

    settled = list(graphlib.TopologicalSorter(needs).static_order())
    relations: list[Relation] = []
    for at in sorted(settled, key=lambda at: bool(needs[at])):
        orders = _orders(rows, schema, at, earlier[at])
        relations += [formulas[at], *(replace(order, anchors=False) for order in orders)] if at in formulas else orders
        relations += [lookup for lookup in lookups if lookup.decider == at]
    return tuple(relations)


def _find_orders(rows: np.ndarray, schema: Sequence[Column], among: list[int], earlier: dict[int, list[int]]) -> None:
    trial, found = rows[_evenly_spaced(len(rows))][:, among], 0
    for place, at in enumerate(among):
        column, cells = schema[at], rows[:, at]
        holds = ~(floored(trial, column) > trial[:, place, None]).any(axis=0)
        if not column.is_time:  # Numbers on unlike scales are in order with no help, and for no reason.
            holds &= (trial[::-1] > trial[:, place, None]).any(axis=0)
        for other in (among[index] for index in np.flatnonzero(holds) if index != place):
            distances = cells - floored(rows[:, other], column)
            if (distances < 0).any() or (distances >= 0).sum() < min(10, len(rows)):
                continue
            if not column.is_time and found == _MAX_ORDERS_OF_NUMBERS:
                return
            if not _precedes(at, other, earlier):
                earlier[at].append(other)
                found += 1


def _precedes(first: int, second: int, earlier: dict[int, list[int]]) -> bool:
    seen, front = set(), {second}
    while front:
        seen |= front
        front = {other for at in front for other in earlier[at]} - seen
    return first in seen


def _orders(rows: np.ndarray, schema: Sequence[Column], at: int, earlier: list[int]) -> list[Order]:
    """The closest earlier column is the anchor, if the distance from it varies much less than the column does."""
    column, cells = schema[at], rows[:, at]
    distances = {other: cells - floored(rows[:, other], column) for other in earlier}
    closest = sorted(earlier, key=lambda other: (np.isnan(distances[other]).sum(), np.nanstd(distances[other])))
    close = [other for other in closest if np.nanstd(distances[other]) < np.nanstd(cells) / 2]
    orders = [
        Order(at, other, column.step * bool(np.nanmin(distances[other]) >= column.step), [other] == close[:1])
        for other in earlier
    ]
    return sorted(orders, key=lambda order: not order.anchors)


def _find_lookups(
    rows: np.ndarray, schema: Sequence[Column], varying: list[int], ordered: set[int], given: Sequence[int]
) -> Iterator[Lookup]:
    keyed = np.nan_to_num(rows, nan=_MISSING_KEY)
    distinct = {at: len(np.unique(keyed[:, at])) for at in varying}
    undecided = set(varying) - ordered - set(given)
    incomplete = {at for at in varying if not schema[at].has_levels and np.isnan(rows[:, at]).any()} - set(given)
    decided: set[int] = set()
    for at in sorted(varying, key=lambda at: (at not in given, -distinct[at], not schema[at].has_levels)):
        if at in decided:
            continue
        order = np.argsort(keyed[:, at], kind="stable")
        keys = keyed[order, at]
        repeats = distinct[at] <= min(len(rows) / 2, _MAX_KEYS)
        ties = np.flatnonzero(keys[1:] == keys[:-1])
        ties = ties[_evenly_spaced(len(ties))]
        possible = (keyed[order[ties]] == keyed[order[ties + 1]]).all(axis=0)
        if len(schema) > _WIDE:  # Nearly constant columns pass that test, and each would cost a pass over all rows.
            possible &= (keyed[order[ties]] != keyed[order[ties[:1]]]).any(axis=0)
        if not repeats:
            trial = keyed[order[_evenly_spaced(len(rows))]]
            possible &= (trial[1:] != trial[:-1]).sum(axis=0) < _MAX_BANDS
        found = []
        for other in sorted(undecided - {at}):
            if possible[other] and (lookup := _lookup(other, at, keys, keyed[order, other], repeats)):
                found.append(lookup)
        decided |= {lookup.column for lookup in found}
        for other in sorted(incomplete - decided - {at}) if schema[at].has_levels else ():
            missing = np.where(np.isnan(rows[order, other]), _MISSING_KEY, 0)
            if repeats and (lookup := _lookup(other, at, keys, missing, repeats, only_gaps=True)):
                found.append(lookup)
        if found:
            undecided -= {at, *(lookup.column for lookup in found)}
            incomplete -= {at, *(lookup.column for lookup in found)}
            if repeats and not schema[at].has_levels:  # Only its known values have an answer, so it keeps to them.
                known = np.unique(keys)
                yield Lookup(at, at, tuple(known), _with_missing(known))
            yield from found


def _lookup(
    column: int, decider: int, keys: np.ndarray, values: np.ndarray, repeats: bool, only_gaps: bool = False
) -> Lookup | None:
    """`keys` are sorted. Where they seldom repeat, each value must fill one band of them, as a grade does of marks."""
    tied, changes = keys[1:] == keys[:-1], values[1:] != values[:-1]
    if (tied & changes).any():
        return None
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    surprise = -np.log(counts[which] / len(values))
    if repeats:
        evidence = surprise[1:][tied].sum()
    else:
        one_band_each = changes.sum() < len(counts) <= min(_MAX_BANDS, len(values) / 10)
        evidence = surprise.sum() - len(counts) * math.log(len(values)) if one_band_each else 0
    if evidence < _EVIDENCE:
        return None
    ends = np.append(changes, True)
    return Lookup(column, decider, tuple(keys[ends]), _with_missing(values[ends]), only_gaps)


def _with_missing(values: np.ndarray) -> tuple[float | None, ...]:
    return tuple(None if value == _MISSING_KEY else value for value in values.tolist())


def _evenly_spaced(count: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, _TRIAL_ROWS)).astype(np.int64)
