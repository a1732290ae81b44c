"""The quantities that a table's flow learns, and their map to its states.

A variable takes one of its `spikes`, which are one-hot in the state, or else the value `Q(z)`, where `Q` rises and
takes a standard normal `z` to the variable's own distribution. The state of a value `v` is drawn from those `z` that
have `Q(z) = v`. So each such coordinate is standard normal whatever the skew, and decodes to a value within the bounds.
"""

import math
from collections.abc import Collection, Sequence
from typing import Literal

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from dsrf.models.spaces.table.arithmetic import constant, last_at_most, on_grid, pick, positions
from dsrf.settings import settings

ONE_HOT = 3.0
"""The height of a one-hot state. Against unit noise, a class is settled at about half-way."""

EDGE = 4.75
"""`Q` reaches its bounds here, where one draw in a million lies beyond."""


@settings
class Variable:
    column: int
    role: Literal["value", "day", "clock", "gap", "distance"]
    """Its part of the column: all, whole days, the time of day, 0 or missing, or the offset from an anchor."""
    spikes: tuple[float | None, ...] = ()
    scores: tuple[float, ...] = ()
    values: tuple[float, ...] = ()
    """With the normal `scores`, the corners of `Q`. A flat piece is a value that many rows hold."""
    step: float = 0.0
    codes: tuple[int, ...] = ()
    """For a category with many levels, `values` are places in this list, where like levels lie side by side."""

    @property
    def classes(self) -> int:
        return len(self.spikes) + bool(self.values)


class Coder:
    """Maps all variables at once, as float64 `(batch, variables)`. A state has the normal coordinates first.

    A column in `filled` never decodes as missing, since another column decides that. It takes its next best class.
    """

    def __init__(self, variables: Sequence[Variable], filled: Collection[int] = ()) -> None:
        self._variables, self._filled = variables, filled
        self._smooth = [at for at, variable in enumerate(variables) if variable.values]
        # Groups of one size lie side by side, so that a network takes their softmax in one call.
        grouped = (at for at, variable in enumerate(variables) if variable.classes > 1)
        self._grouped = sorted(grouped, key=lambda at: variables[at].classes)
        self.normals = len(self._smooth)
        self.groups = tuple(variables[at].classes for at in self._grouped)
        self._starts = self.normals + np.cumsum([0, *self.groups])[:-1]
        self._spikes = _padded([variables[at].spikes for at in self._grouped], max(self.groups, default=1), math.inf)
        smooth = [variables[at] for at in self._smooth]
        self._steps = [variable.step for variable in smooth]
        self._corners = np.array([len(variable.values) for variable in smooth], np.int64)
        self._scores = _padded([variable.scores for variable in smooth], self._corners.max(initial=2), math.inf)
        self._values = _padded([variable.values for variable in smooth], self._corners.max(initial=2), math.inf)
        self._codes = {place: np.array(variable.codes) for place, variable in enumerate(smooth) if variable.codes}
        self._places = {place: _inverse(codes) for place, codes in self._codes.items()}

    def encode(self, values: np.ndarray, random: np.random.Generator | None) -> np.ndarray:
        """A NaN that is no spike means that the variable does not apply to the row, and is filled in at random."""
        count = len(values)
        states = np.zeros((count, self.normals + sum(self.groups)))
        grouped = values[:, self._grouped, None]
        matches = (grouped == self._spikes) | (np.isnan(grouped) & np.isnan(self._spikes))
        is_spike = np.zeros(values.shape, bool)
        is_spike[:, self._grouped] = matches.any(axis=2)
        classes = np.where(is_spike[:, self._grouped], matches.argmax(axis=2), np.array(self.groups, np.int64) - 1)
        states[np.arange(count)[:, None], self._starts + classes] = ONE_HOT

        smooth = np.where(is_spike, np.nan, values)[:, self._smooth]
        unused = np.isnan(smooth)
        smooth[unused] = 0
        for place, inverse in self._places.items():
            smooth[:, place] = inverse.take(smooth[:, place].astype(np.int64), mode="clip")
        half = np.array(self._steps) / 2
        low = np.where(unused, 0, ndtr(self._score(smooth - half, right=False)))
        high = np.where(unused, 1, ndtr(self._score(smooth + half, right=True)))
        shares = low + (high - low) * (0.5 if random is None else random.random(low.shape))
        states[:, : self.normals] = ndtri(shares).clip(-EDGE, EDGE)
        return states

    def decode(self, normals: Tensor, one_hots: Tensor) -> Tensor:
        fixed = [variable.spikes[0] if variable.spikes else 0 for variable in self._variables]
        values = torch.zeros_like(normals[:, :1] if self.normals else one_hots[:, :1]).double() + constant(fixed)
        if self._smooth:
            values = replaced(values, self._smooth, self._quantiles(normals))
        if self._grouped:
            width = self._spikes.shape[1]
            last = np.array(self.groups)[:, None] - 1  # A short group repeats its last class, and the first one wins.
            grouped = [self._variables[at] for at in self._grouped]
            first = np.array([one.column in self._filled and one.spikes[0] is None for one in grouped], np.int64)
            members = positions(self._starts[:, None] - self.normals + np.arange(width).clip(first[:, None], last))
            classes = one_hots.index_select(1, members.flatten()).unflatten(1, members.shape).argmax(2)
            classes = torch.maximum(classes, positions(first)) if first.any() else classes
            spikes = pick(constant(self._spikes.ravel()), classes + positions(np.arange(len(last)) * width))
            is_spike = classes < positions([len(variable.spikes) for variable in grouped])
            others = values.index_select(1, positions(self._grouped))
            values = replaced(values, self._grouped, torch.where(is_spike, spikes, others))
        return values

    def _score(self, values: np.ndarray, right: bool) -> np.ndarray:
        """The inverse of `Q`: its least solution, or with `right` its greatest."""
        table, wanted = torch.from_numpy(self._values), torch.from_numpy(values.T.copy())
        after = torch.searchsorted(table, wanted, right=right).numpy().T.clip(1, self._corners - 1)
        own = np.arange(self.normals)
        low, high = self._values[own, after - 1], self._values[own, after]
        beyond = (values >= high if right else values > high).astype(np.float64)
        part = np.divide(values - low, high - low, out=beyond, where=high > low).clip(0, 1)
        return self._scores[own, after - 1] * (1 - part) + self._scores[own, after] * part

    def _quantiles(self, normals: Tensor) -> Tensor:
        real = np.isfinite(self._scores)
        scores, values, ends = self._scores[real], self._values[real], np.cumsum(self._corners)
        widths = np.diff(scores, append=0)
        slopes = np.divide(np.diff(values, append=0), widths, out=np.zeros_like(widths), where=widths > 0)
        wanted = normals.clamp(-EDGE, EDGE).double()
        piece = last_at_most(constant(scores), ends - self._corners, ends - 2, wanted)
        found = pick(constant(values), piece) + (wanted - pick(constant(scores), piece)) * pick(constant(slopes), piece)
        found = on_grid(found, self._steps)
        if not self._codes:
            return found
        places, codes = list(self._codes), list(self._codes.values())
        index = found.index_select(1, positions(places)).long() + positions(np.cumsum([0, *map(len, codes[:-1])]))
        return replaced(found, places, pick(constant(np.concatenate(codes)), index))


def replaced(matrix: Tensor, places: Sequence[int], columns: Tensor) -> Tensor:
    """`matrix` with `columns` at `places`."""
    order = np.arange(matrix.shape[1])
    order[list(places)] = matrix.shape[1] + np.arange(len(places))
    return torch.cat([matrix, columns], dim=1).index_select(1, positions(order))


def _padded(lists: Sequence[Sequence[float | None]], width: int, filler: float) -> np.ndarray:
    return np.array([[*items, *[filler] * (width - len(items))] for items in lists], np.float64).reshape(-1, width)


def _inverse(codes: np.ndarray) -> np.ndarray:
    places = np.zeros(codes.max() + 1)
    places[codes] = np.arange(len(codes))
    return places
