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

from dsrf.models.spaces.table.relations import Lookup, find_relations
from dsrf.models.spaces.table.space import Table
from dsrf.models.spaces.table.variables import EDGE, Variable
from dsrf.schema.columns import DAY, Column, as_numbers, value_range

_ONE_HOT_BUDGET = 256  # Over all columns. Past it, the time of every stage grows with the state.
_MAX_LEVELS = 48
_FEW_VALUES = 20
_RARE = 200  # Among many levels, one that fewer than one row in this many holds gets no class.
_MAX_SPIKES = 16
_MAX_ATOMS = 1024
_CORNERS = 128
_MAX_MIXED = 128
_MIN_VARIANCE = 1e-3  # The least variance that whitening stretches to 1.
_SAMPLED_ROWS = 20_000
_STRONG_CORRELATION = 0.7


def fit_table(
    rows: np.ndarray, schema: Sequence[Column], columns: Sequence[str] = (), given: tuple[int, ...] = ()
) -> Table:
    """`columns` are the numeric columns' names, if the source gives them any."""
    schema = tuple(replace(column, reason="") for column in schema)
    relations = find_relations(rows, schema, given)
    numbers = as_numbers(rows, schema).astype(np.float64)
    with warnings.catch_warnings(action="ignore"):  # A column may have no value in the training rows.
        mean, scale = (tuple(np.nan_to_num(moment(numbers, axis=0))) for moment in (np.nanmean, np.nanstd))
    bounds = tuple(map(value_range, rows.T))
    table = Table(schema, bounds, (), relations, (), tuple(columns), mean, scale, given=given)
    variables = tuple(_variables(table, rows))
    if not any(variable.values or variable.classes > 1 for variable in variables):  # A state cannot be empty.
        variables += (Variable(0, "gap", scores=(-EDGE, EDGE), values=(0, 0)),)
    table = replace(table, variables=variables)
    return replace(table, mixing=_mixing(table, rows[_subsample(len(rows))]))


def _variables(table: Table, rows: np.ndarray) -> Iterator[Variable]:
    schema, anchors = table.schema, table.anchors_of(rows)
    lookups = [lookup for lookup in table.relations if isinstance(lookup, Lookup) and lookup.column != lookup.decider]
    only_missing = {lookup.column: lookup.only_gaps for lookup in lookups}
    modelled = [at for at, column in enumerate(schema) if column.type != "id" and only_missing.get(at, True)]
    modelled = [at for at in modelled if at not in table.given]
    max_levels, max_values = _class_limits(rows, schema, modelled)
    sampled = rows[_subsample(len(rows))]
    features = _features(sampled, schema)
    numbers = [at for at in modelled if not schema[at].has_levels]
    ranks = _standardised(rankdata(np.nan_to_num(sampled[:, numbers]), axis=0))
    related = np.abs(ranks.T @ ranks / len(ranks) - np.eye(len(numbers))).max(axis=0, initial=0)
    correlated = {at for at, correlation in zip(numbers, related, strict=True) if correlation > _STRONG_CORRELATION}

    for at in modelled:
        column = schema[at]
        has_missing = bool(np.isnan(rows[:, at]).any()) and at not in only_missing
        if column.has_levels:
            yield _category(at, rows[:, at], max_levels, sampled[:, at], features)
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


def _class_limits(rows: np.ndarray, schema: tuple[Column, ...], modelled: list[int]) -> tuple[int, int]:
    """How many levels of a category, and how many values of a number, may each have a class."""
    distinct = np.array([len(np.unique(rows[:, at])) for at in modelled])
    has_levels = np.array([schema[at].has_levels for at in modelled], bool)
    levels, values = distinct[has_levels], distinct[~has_levels]
    max_levels = next((cap for cap in range(_MAX_LEVELS, 4, -1) if levels.clip(max=cap).sum() <= _ONE_HOT_BUDGET), 4)
    needed = levels.clip(max=max_levels).sum() + np.where(values <= _FEW_VALUES, values, _MAX_SPIKES / 4).sum()
    return max_levels, _FEW_VALUES if needed <= _ONE_HOT_BUDGET else 1


def _category(at: int, cells: np.ndarray, max_levels: int, sampled: np.ndarray, features: list[np.ndarray]) -> Variable:
    """Common levels each get a class. The rest share one coordinate, sorted by what their rows hold elsewhere."""
    missing = (None,) * bool(np.isnan(cells).any())
    levels, counts = np.unique(cells[~np.isnan(cells)].astype(np.int64), return_counts=True)
    if len(levels) <= max_levels and (len(levels) <= _FEW_VALUES or counts.min() >= len(cells) / _RARE):
        return Variable(at, "value", (*missing, *levels.tolist()))
    common = np.zeros(len(levels), bool)
    common[np.argsort(-counts, kind="stable")[: max_levels - 1]] = True
    common &= counts >= len(cells) / _RARE
    rare, counts = levels[~common], counts[~common]
    others = np.concatenate(features[:at] + features[at + 1 :] or features, axis=1)
    holds = np.isin(sampled, rare)
    places = np.searchsorted(rare, sampled[holds])
    sums, sizes = np.zeros((len(rare), others.shape[1])), np.bincount(places, minlength=len(rare))[:, None]
    np.add.at(sums, places, others[holds] - others[holds].sum(axis=0) / max(1, holds.sum()))
    axis = np.linalg.eigh((sums / (sizes + 1)).T @ sums).eigenvectors[:, -1]
    axis *= np.sign(axis[np.abs(axis).argmax()])
    order = np.argsort(((sums / sizes.clip(1)) @ axis).round(6), kind="stable")
    scores, values = _corners(np.arange(len(rare)), counts[order], all_atoms=True)
    return Variable(at, "value", (*missing, *levels[common].tolist()), scores, values, 1, tuple(rare[order].tolist()))


def _number(variable: Variable, cells: np.ndarray, missing: bool, few: int, max_spikes: int) -> Variable:
    values, counts = np.unique(cells, return_counts=True)
    # Values seen once estimate the share of those not yet seen (Good-Turing). If it is small, none are made up.
    closed = (counts == 1).sum() <= len(cells) / 50 and len(values) <= _MAX_ATOMS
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
    is_atom = np.full(len(values), True) if all_atoms else counts >= max(3, total / _MAX_ATOMS)
    tails = ndtr(np.linspace(1, -1, _CORNERS) * ndtri(0.5 / total))
    kept = is_atom.copy()
    kept[np.searchsorted(high, np.concatenate([np.linspace(0, 1, _CORNERS), tails]))] = True
    middle = (low + high) / 2
    shares = np.stack([np.where(is_atom, low, middle), np.where(is_atom, high, middle)], axis=1)
    shares[0, 0], shares[-1, 1] = 0, 1
    needed = np.stack([kept, kept & (shares[:, 0] < shares[:, 1])], axis=1)
    scores = ndtri(shares[needed]).clip(-EDGE, EDGE).round(7)
    return tuple(scores.tolist()), tuple(values.repeat(needed.sum(axis=1)).tolist())


def _features(rows: np.ndarray, schema: tuple[Column, ...]) -> list[np.ndarray]:
    """Each column as a few standardised numbers: its ranks, or whether it holds each of its commonest levels."""
    features = []
    for cells, column in zip(np.nan_to_num(rows.T, nan=-1), schema, strict=True):
        if column.has_levels:
            levels, counts = np.unique(cells, return_counts=True)
            members = cells[:, None] == levels[np.argsort(-counts, kind="stable")[:8]]
            features.append(members - members.mean(axis=0))
        else:
            features.append(_standardised(rankdata(cells)[:, None]) * (column.type != "id"))
    return features


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / values.std(axis=0).clip(1e-9)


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
