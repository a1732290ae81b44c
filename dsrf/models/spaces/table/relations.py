"""What holds in every training row, and so is made to hold in every sample."""

import graphlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Literal

import numpy as np

from dsrf.models.spaces.table.formulas import Formula, find_formulas
from dsrf.models.spaces.table.lookups import Lookup, LookupSearch
from dsrf.models.spaces.table.screening import evenly_spaced, passing
from dsrf.schema.columns import Column
from dsrf.settings import settings, tag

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


Relation = Order | Lookup | Formula


def floored(earlier: np.ndarray, column: Column) -> np.ndarray:
    return np.floor(earlier / column.step) * column.step if column.is_time else earlier


def find_relations(
    rows: np.ndarray, schema: Sequence[Column], given: Sequence[int] = ()
) -> tuple[tuple[Relation, ...], list[Lookup]]:
    """The relations in the order in which to enforce them: a column is settled before another depends on it.

    Beside them come those of the lookups that spare the flow a column, or its missing values.
    """
    varying = [at for at, column in enumerate(schema) if column.type != "id" and len(np.unique(rows[:, at])) > 1]
    earlier: dict[int, list[int]] = {at: [] for at in varying}
    for kinds in (("date", "datetime"), ("time",)):
        _find_orders(rows, schema, [at for at in varying if schema[at].type in kinds], earlier)
    ordered = {at for later, others in earlier.items() if others for at in (later, *others)}
    search = LookupSearch(rows, schema, varying, given)
    direct = list(search.direct(ordered))
    tied = {at for lookup in direct for at in (lookup.column, lookup.decider) if not lookup.only_gaps}
    numbers = [at for at in varying if schema[at].type in ("real", "whole") and not schema[at].origin]
    numbers = [at for at in numbers if at not in tied]
    _find_orders(rows, schema, numbers, earlier)

    needs, formulas = {at: others.copy() for at, others in earlier.items()}, {}
    for formula in find_formulas(
        rows, schema, numbers, lambda at, of: at not in given and not _precedes(at, of, needs)
    ):
        formulas[formula.column] = formula
        needs[formula.column] += formula.inputs

    lookups: dict[int, list[Lookup]] = defaultdict(list)
    for lookup in chain(direct, search.remaining_gaps(direct, lambda at, of: not _precedes(at, of, needs))):
        lookups[lookup.decider].append(lookup)
        if lookup.column != lookup.decider:
            needs[lookup.column].append(lookup.decider)

    settled = list(graphlib.TopologicalSorter(needs).static_order())
    relations: list[Relation] = []
    for at in sorted(settled, key=lambda at: bool(needs[at])):
        orders = _orders(rows, schema, at, earlier[at])
        relations += [formulas[at], *(replace(order, anchors=False) for order in orders)] if at in formulas else orders
        relations += lookups[at]
    return tuple(relations), [lookup for lookup in direct if lookup.column != lookup.decider]


def _find_orders(rows: np.ndarray, schema: Sequence[Column], among: list[int], earlier: dict[int, list[int]]) -> None:
    trial, found, candidates = evenly_spaced(len(rows)), 0, np.array(among, np.int64)
    for at in among:
        column, cells = schema[at], rows[:, at]
        others = passing(partial(_never_above, rows, at, column), trial, candidates[candidates != at])
        if not column.is_time:  # Numbers on unlike scales are in order with no help, and for no reason.
            others = others[(rows[np.ix_(trial[::-1], others)] > cells[trial, None]).any(axis=0)]
        for other in others.tolist():
            distances = cells - floored(rows[:, other], column)
            if (distances < 0).any() or (distances >= 0).sum() < min(10, len(rows)):
                continue
            if not column.is_time and found == _MAX_ORDERS_OF_NUMBERS:
                return
            if not _precedes(at, other, earlier):
                earlier[at].append(other)
                found += 1


def _never_above(rows: np.ndarray, at: int, column: Column, trial: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.logical_not((floored(rows[np.ix_(trial, others)], column) > rows[trial, at, None]).any(axis=0))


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
