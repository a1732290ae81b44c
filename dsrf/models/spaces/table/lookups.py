"""Columns that another column decides, in their values or only in whether they are missing."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from dsrf.models.spaces.table.arithmetic import constant, last_at_most, pick
from dsrf.models.spaces.table.screening import evenly_spaced, passing
from dsrf.schema.columns import Column
from dsrf.settings import settings, tag

_MISSING_KEY = 1e300
_EVIDENCE = 20  # A relation is kept if chance would give it with a probability below e to minus this.
_MAX_KEYS = 10_000
_WIDE = 100
_MAX_BANDS = 16
_PROBES = 16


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


class LookupSearch:
    """Among the columns `varying`. Those that are `given` may decide others, and are never decided."""

    def __init__(self, rows: np.ndarray, schema: Sequence[Column], varying: list[int], given: Sequence[int]) -> None:
        self._schema, self._varying, self._given = schema, varying, set(given)
        self._missing = np.isnan(rows)
        self._keyed = np.where(self._missing, _MISSING_KEY, rows)
        self._distinct = {at: len(np.unique(self._keyed[:, at])) for at in varying}
        self._free = np.isin(np.arange(len(schema)), list(set(varying) - self._given))
        self._has_gaps = self._missing.any(axis=0)
        # Rows with and without a missing value take turns, since random rows would seldom show the rarer kind.
        self._probes = np.zeros((2 * _PROBES, len(schema)), np.int64)
        for at in np.flatnonzero(self._free & self._has_gaps):
            for side in (0, 1):
                found = np.flatnonzero(self._missing[:, at] == side)
                self._probes[side::2, at] = np.resize(found[evenly_spaced(len(found), _PROBES)], _PROBES)

    def direct(self, ordered: set[int]) -> Iterator[Lookup]:
        """What the free columns decide: any column that is not `ordered`, or whether a number is missing."""
        schema, decided = self._schema, np.zeros_like(self._free)
        undecided = self._free & ~np.isin(np.arange(len(schema)), list(ordered))
        incomplete = self._free & self._has_gaps & [not column.has_levels for column in schema]
        for at in sorted(
            self._varying, key=lambda at: (at not in self._given, -self._distinct[at], not schema[at].has_levels)
        ):
            if decided[at]:
                continue
            found = list(self._of_values(at, np.flatnonzero(undecided)))
            decided[[lookup.column for lookup in found]] = True
            if found := found + list(self._of_gaps(at, np.flatnonzero(incomplete & ~decided))):
                used = [at, *(lookup.column for lookup in found)]
                undecided[used] = incomplete[used] = False
                # Only its known values have an answer, so it keeps to them.
                if self._repeats(at) and not schema[at].has_levels:
                    known = np.unique(self._keyed[:, at])
                    yield Lookup(at, at, tuple(known), _with_missing(known))
                yield from found

    def remaining_gaps(self, direct: Sequence[Lookup], may_use: Callable[[int, int], bool]) -> Iterator[Lookup]:
        """The missing values that a category decides in another column, where `may_use(column, decider)` allows."""
        left = self._free & self._has_gaps
        left[[lookup.column for lookup in direct if lookup.column != lookup.decider]] = False
        for at in sorted(self._varying, key=lambda at: (at not in self._given, self._has_gaps[at], self._distinct[at])):
            for lookup in self._of_gaps(at, np.flatnonzero(left)):
                if may_use(lookup.column, at):
                    left[lookup.column] = False
                    yield lookup

    def _repeats(self, at: int) -> bool:
        return self._distinct[at] <= min(len(self._keyed) / 2, _MAX_KEYS)

    def _sorted(self, at: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The order of the rows by a column, its keys in that order, and the places whose next key is the same."""
        order = np.argsort(self._keyed[:, at], kind="stable")
        keys = self._keyed[order, at]
        return order, keys, np.flatnonzero(keys[1:] == keys[:-1])

    def _of_values(self, at: int, among: np.ndarray) -> Iterator[Lookup]:
        keyed, (order, keys, ties) = self._keyed, self._sorted(at)
        ties, spread = ties[evenly_spaced(len(ties))], order[evenly_spaced(len(order))]

        def agree(places: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return (keyed[np.ix_(order[places], columns)] == keyed[np.ix_(order[places + 1], columns)]).all(axis=0)

        def has_bands(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            trial = keyed[np.ix_(rows, columns)]
            return (trial[1:] != trial[:-1]).sum(axis=0) < _MAX_BANDS

        among = passing(agree, ties, among[among != at])
        if len(self._schema) > _WIDE:  # Nearly constant columns pass, and each would cost a pass over all rows.
            trial = keyed[np.ix_(order[ties], among)]
            among = among[(trial != trial[:1]).any(axis=0)]
        for other in (among if self._repeats(at) else passing(has_bands, spread, among)).tolist():
            if lookup := _lookup(other, at, keys, keyed[order, other], self._repeats(at)):
                yield lookup

    def _of_gaps(self, at: int, among: np.ndarray) -> Iterator[Lookup]:
        if not (len(among) and self._schema[at].has_levels and self._repeats(at)):
            return
        order, keys, ties = self._sorted(at)
        alike = np.arange(len(order))  # For each row, another with the same key if there is one.
        alike[order[ties + 1]] = order[ties]
        alike[order[ties]] = order[ties + 1]

        def agree(places: np.ndarray, columns: np.ndarray) -> np.ndarray:
            rows = self._probes[np.ix_(places, columns)]
            return (self._missing[rows, columns] == self._missing[alike[rows], columns]).all(axis=0)

        for other in passing(agree, np.arange(len(self._probes)), among[among != at]).tolist():
            missing = np.where(self._missing[order, other], _MISSING_KEY, 0)
            if lookup := _lookup(other, at, keys, missing, repeats=True, only_gaps=True):
                yield lookup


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
