"""The `Table` that suits some training rows."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

from dsrf.models.spaces.table.formulas import Formula
from dsrf.models.spaces.table.grids import MAX_ATOMS, Grid, find_grid, is_closed
from dsrf.models.spaces.table.lookups import Lookup
from dsrf.models.spaces.table.neighbours import Neighbours, standardised
from dsrf.models.spaces.table.relations import Order, find_relations
from dsrf.models.spaces.table.space import Table
from dsrf.models.spaces.table.variables import EDGE, Variable
from dsrf.schema.columns import DAY, Column, as_numbers, value_range

_ONE_HOT_BUDGET = 256  # Over all columns. Past it, the time of every stage grows with the state.
_MAX_LEVELS = 48
_FEW_VALUES = 20
_RARE = 200  # Among many levels, one that fewer than one row in this many holds gets no class.
_MAX_SPIKES = 16
_CORNERS = 128
_MAX_MIXED = 128
_MIN_VARIANCE = 1e-3  # The least variance that whitening stretches to 1.
_SAMPLED_ROWS = 20_000
_STRONG_CORRELATION = 0.7
_CORRELATED_AT_ONCE = 512


def fit_table(
    rows: np.ndarray, schema: Sequence[Column], columns: Sequence[str] = (), given: tuple[int, ...] = ()
) -> Table:
    """`columns` are the numeric columns' names, if the source gives them any."""
    schema = tuple(replace(column, reason="") for column in schema)
    relations, sparing = find_relations(rows, schema, given)
    numbers = as_numbers(rows, schema).astype(np.float64)
    with warnings.catch_warnings(action="ignore"):  # A column may have no value in the training rows.
        mean, scale = (tuple(np.nan_to_num(moment(numbers, axis=0))) for moment in (np.nanmean, np.nanstd))
    bounds = tuple(map(value_range, rows.T))
    table = Table(schema, bounds, (), relations, (), tuple(columns), mean, scale, given=given)
    variables = tuple(_variables(table, rows, sparing))
    if not any(variable.values or variable.classes > 1 for variable in variables):  # A state cannot be empty.
        variables += (Variable(0, "gap", scores=(-EDGE, EDGE), values=(0, 0)),)
    table = replace(table, variables=variables, grids=tuple(_grids(table, rows, variables)))
    return replace(table, mixing=_mixing(table, rows[_subsample(len(rows))]))


def _variables(table: Table, rows: np.ndarray, lookups: list[Lookup]) -> Iterator[Variable]:
    schema, anchors = table.schema, table.anchors_of(rows)
    only_missing = {lookup.column: lookup.only_gaps for lookup in lookups}
    modelled = [at for at, column in enumerate(schema) if column.type != "id" and only_missing.get(at, True)]
    modelled = [at for at in modelled if at not in table.given]
    max_levels, max_values = _class_limits(rows, schema, modelled)
    sampled = rows[_subsample(len(rows))]
    correlated = _correlated(sampled, [at for at in modelled if not schema[at].has_levels])
    others = Neighbours(sampled, schema)

    for at in modelled:
        column = schema[at]
        has_missing = bool(np.isnan(rows[:, at]).any()) and at not in only_missing
        if column.has_levels:
            yield _category(at, rows[:, at], max_levels, others)
            continue
        low, high = value_range(rows[:, at])
        roles: list[Any] = ["day", "clock"] if column.type == "datetime" and high - low > 3 * DAY else ["value"]
        if at in anchors:
            roles.append("distance")
            if has_missing:
                yield Variable(at, "gap", spikes=(None, 0))
        for role in roles:
            values = table.part_of(rows, at, role, anchors)
            missing = has_missing and at not in anchors and role != "clock"
            if missing or not np.isnan(values).all():
                step = DAY if role == "day" else column.step
                # A spike would cut a strong correlation with another column in two.
                spikes = 0 if at in correlated or column.is_time else min(max_values, _MAX_SPIKES)
                yield _number(Variable(at, role, step=step), values[~np.isnan(values)], missing, max_values, spikes)


def _grids(table: Table, rows: np.ndarray, variables: Sequence[Variable]) -> Iterator[Grid]:
    """A formula's result is left as it is, since rounding it could break the formula."""
    orders = [order for order in table.relations if isinstance(order, Order)]
    ordered = {at for order in orders for at in (order.column, order.earlier)}
    computed = {formula.column for formula in table.relations if isinstance(formula, Formula)}
    for at in sorted({variable.column for variable in variables} - (computed - ordered)):
        if not table.schema[at].has_levels and (grid := find_grid(at, rows[:, at], table.schema[at], at in ordered)):
            yield grid


def _correlated(rows: np.ndarray, among: list[int]) -> set[int]:
    """The columns whose ranks go closely with those of another."""
    ranks, found = standardised(rankdata(np.nan_to_num(rows[:, among]), axis=0)), set[int]()
    for start in range(0, len(among), _CORRELATED_AT_ONCE):
        correlations = ranks[:, start : start + _CORRELATED_AT_ONCE].T @ ranks[:, start:] / len(ranks)
        strong = np.abs(correlations - np.eye(*correlations.shape)) > _STRONG_CORRELATION
        found.update(among[start + place] for axis in (0, 1) for place in np.flatnonzero(strong.any(axis)))
    return found


def _class_limits(rows: np.ndarray, schema: tuple[Column, ...], modelled: list[int]) -> tuple[int, int]:
    """How many levels of a category, and how many values of a number, may each have a class."""
    distinct = np.array([len(np.unique(rows[:, at])) for at in modelled])
    has_levels = np.array([schema[at].has_levels for at in modelled], bool)
    levels, values = distinct[has_levels], distinct[~has_levels]
    max_levels = next((cap for cap in range(_MAX_LEVELS, 4, -1) if levels.clip(max=cap).sum() <= _ONE_HOT_BUDGET), 4)
    needed = levels.clip(max=max_levels).sum() + np.where(values <= _FEW_VALUES, values, _MAX_SPIKES / 4).sum()
    return max_levels, _FEW_VALUES if needed <= _ONE_HOT_BUDGET else 1


def _category(at: int, cells: np.ndarray, max_levels: int, others: Neighbours) -> Variable:
    """Common levels each get a class. The rest share one coordinate, sorted by what their rows hold elsewhere."""
    missing = (None,) * bool(np.isnan(cells).any())
    levels, counts = np.unique(cells[~np.isnan(cells)].astype(np.int64), return_counts=True)
    if len(levels) <= max_levels and (len(levels) <= _FEW_VALUES or counts.min() >= len(cells) / _RARE):
        return Variable(at, "value", (*missing, *levels.tolist()))
    common = np.zeros(len(levels), bool)
    common[np.argsort(-counts, kind="stable")[: max_levels - 1]] = True
    common &= counts >= len(cells) / _RARE
    rare, counts = levels[~common], counts[~common]
    order = others.order_of(at, rare)
    scores, values = _corners(np.arange(len(rare)), counts[order], all_atoms=True)
    return Variable(at, "value", (*missing, *levels[common].tolist()), scores, values, 1, tuple(rare[order].tolist()))


def _number(variable: Variable, cells: np.ndarray, missing: bool, few: int, max_spikes: int) -> Variable:
    values, counts = np.unique(cells, return_counts=True)
    closed = is_closed(counts)
    if len(values) <= 2 or (closed and len(values) <= few):
        return replace(variable, spikes=(*(None,) * missing, *values.tolist()))
    around = np.median(sliding_window_view(np.pad(counts, 4, "reflect"), 9), axis=1)
    is_spike = (counts >= 4 * around) & (counts >= max(20, len(cells) / 500))
    is_spike[np.argsort(-counts * is_spike, kind="stable")[max_spikes:]] = False
    step = variable.step
    if step >= 1 and len(values) >= 10 and np.abs(values).max() < 2**62:
        step *= int(np.gcd.reduce((values / step).round().astype(np.int64)))
    scores, corners = _corners(values[~is_spike], counts[~is_spike], closed)
    spikes = (*(None,) * missing, *values[is_spike].tolist())
    return replace(variable, spikes=spikes, scores=scores, values=corners, step=step)


def _corners(values: np.ndarray, counts: np.ndarray, all_atoms: bool) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The quantile function's normal scores and values. It is flat at an atom, and passes through the others."""
    total = counts.sum()
    high = np.cumsum(counts) / total
    low = np.append(0, high[:-1])
    is_atom = np.full(len(values), True) if all_atoms else counts >= max(3, total / MAX_ATOMS)
    tails = ndtr(np.linspace(1, -1, _CORNERS) * ndtri(0.5 / total))
    kept = is_atom.copy()
    kept[np.searchsorted(high, np.concatenate([np.linspace(0, 1, _CORNERS), tails]))] = True
    middle = (low + high) / 2
    shares = np.stack([np.where(is_atom, low, middle), np.where(is_atom, high, middle)], axis=1)
    shares[0, 0], shares[-1, 1] = 0, 1
    needed = np.stack([kept, kept & (shares[:, 0] < shares[:, 1])], axis=1)
    scores = ndtri(shares[needed]).clip(-EDGE, EDGE).round(7)
    return tuple(scores.tolist()), tuple(values.repeat(needed.sum(axis=1)).tolist())


def _mixing(table: Table, rows: np.ndarray) -> tuple[tuple[float, ...], ...]:
    """The root of the normal coordinates' covariance. Its inverse whitens them (ZCA), removing strong correlations."""
    count = table.coder.normals
    if not 1 < count <= min(_MAX_MIXED, len(rows) / 10):
        return ()
    normals = table.encode(torch.from_numpy(rows), np.random.default_rng(0))[:, :count].double().numpy()
    variances, axes = np.linalg.eigh(np.cov(normals.T))
    root = axes * np.sqrt(variances.clip(_MIN_VARIANCE)) @ axes.T
    return tuple(map(tuple, root.round(4).tolist()))  # Rounded, so that every machine finds the same.


def _subsample(count: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(count)[:_SAMPLED_ROWS])
