"""Columns that follow from others, as a total does from its parts, or a volume from its sides.

The columns' quantile functions would bend such a relation out of a small network's reach. So the flow learns only the
column's distance from its formula. Where that is always 0, the formula holds in the samples too.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from dsrf.models.spaces.table.arithmetic import clamped, constant, on_grid
from dsrf.schema.columns import Column
from dsrf.settings import settings, tag

_MAX_COLUMNS = 64
_MAX_FORMULAS = 8
_SAMPLED_ROWS = 2000
_MIN_ROWS = 30
_MIN_ROWS_PER_COLUMN = 5
_MAX_RESIDUAL = 0.1  # The largest share of a column's mean absolute deviation that its formula may leave.
_INLIERS = 0.95
_LOOSER_FOR_FEWER = 1.5  # An input that matters less is left to the network.
_LOOSER_FOR_ROUNDER = 1.1
_MAX_DIGITS = 8
_SPIKY = 1.15
_TINY = 1e-30
_HALF_UP = 1e-4  # A share of a step. Runtimes differ in a last bit, which must not decide how a half is rounded.


@settings
class Formula:
    """`column` is near the sum of `weights * inputs`, or with a `factor` near that times all `inputs ** weights`."""

    column: int
    inputs: tuple[int, ...]
    weights: tuple[float, ...]
    factor: float | None = None
    name: Literal["formula"] = tag("formula")

    def value(self, inputs: Tensor, step: float) -> Tensor:
        """`(batch, 1)`, from the cells of the inputs `(batch, inputs)`."""
        if self.factor is None:
            found = (inputs * constant(self.weights)).sum(1, keepdim=True)
        else:
            logs = (torch.where(inputs > 0, inputs, constant([_TINY])).log() * constant(self.weights)).sum(1, True)
            found = constant([self.factor]) * logs.exp()
        return on_grid(found + constant([_HALF_UP * step]), [step])

    def anchor(self, inputs: Tensor, step: float, bounds: tuple[float, float]) -> Tensor:
        """What the distance is taken from. A quotient by 0 would be huge, so a product keeps to the column's bounds."""
        found = self.value(inputs, step)
        return found if self.factor is None else clamped(found, *(constant([bound]) for bound in bounds))


def find_formulas(
    rows: np.ndarray, schema: Sequence[Column], among: Sequence[int], may_use: Callable[[int, int], bool]
) -> Iterator[Formula]:
    """The best fit comes first. `may_use(column, input)` is asked anew after each; no later one uses its column."""
    left = [at for at in among if not np.isnan(rows[:, at]).any()]
    rows = rows[np.random.default_rng(0).permutation(len(rows))[:_SAMPLED_ROWS]]
    if len(left) > _MAX_COLUMNS or len(rows) < max(_MIN_ROWS, _MIN_ROWS_PER_COLUMN * len(left)):
        return
    targets = left.copy()
    for _ in range(_MAX_FORMULAS):
        found = [
            judged
            for at in targets
            for is_product in (False, True)
            if (judged := _best(rows, at, schema[at].step, [of for of in left if may_use(at, of)], is_product))
        ]
        if not found:
            return
        # Of `c = a + b` and `a = c - b`, the first is less likely to leave its column's range.
        _, formula = min(found, key=lambda item: (round(item[0], 6), min(item[1].weights) < 0))
        yield formula
        left.remove(formula.column)
        targets = sorted({other.column for _, other in found} - {formula.column})


def _best(rows: np.ndarray, at: int, step: float, inputs: list[int], is_product: bool) -> tuple[float, Formula] | None:
    """A formula of that form, with the share of the column's deviation that it leaves, if that is small."""
    if is_product:
        inputs = [of for of in inputs if _is_positive(rows[:, of])] * _is_positive(rows[:, at])
    if not inputs or not (deviation := _mean_abs_deviation(rows[:, at])):
        return None
    values = rows[:, [*inputs, at]]
    low, high = np.quantile(values, (0.005, 0.995), axis=0, method="nearest")
    values = values[((values >= low) & (values <= high) & ((values > 0) | (not is_product))).all(axis=1)]
    if len(values) < 3 * len(inputs) or not (weights := _regression(np.log(values) if is_product else values)):
        return None
    formula = Formula(at, tuple(inputs[place] for place in weights), tuple(weights.values()), 1 if is_product else None)
    cells = torch.from_numpy(rows[:, formula.inputs])

    def left(candidate: Formula) -> float:
        distances = on_grid(torch.from_numpy(rows[:, [at]]) - candidate.value(cells, step), [step])
        return _mean_abs_deviation(distances[:, 0].numpy()) / deviation

    with np.errstate(all="ignore"):
        tried = [(left(candidate), candidate) for candidate in _roundings(formula, rows)]
    enough = _LOOSER_FOR_ROUNDER * min((share for share, _ in tried if np.isfinite(share)), default=0) + 1e-9
    share, formula = next((item for item in tried if item[0] <= enough), (np.inf, formula))
    is_exact = share < 1e-9
    return (share, formula) if is_exact or (share <= _MAX_RESIDUAL and not _is_spiky(rows[:, at], step)) else None


def _regression(values: np.ndarray) -> dict[int, float]:
    """The weights of the fewest columns that give the last one closely, by their place. Empty if none do."""
    scales = values.std(axis=0).clip(_TINY)
    standard = (values - values.mean(axis=0)) / scales
    kept, inliers = list(range(values.shape[1] - 1)), standard

    def fit(places: list[int]) -> tuple[np.ndarray, np.ndarray, float]:
        """The weights, what leaving out each would cost, and the size of the errors."""
        inverse = np.linalg.inv(inliers[:, places].T @ inliers[:, places] + 1e-9 * np.eye(len(places)))
        weights = inverse @ (inliers[:, places].T @ inliers[:, -1])
        return weights, weights**2 / inverse.diagonal(), (inliers[:, places] @ weights - inliers[:, -1]).std()

    for _ in range(3):
        errors = standard[:, kept] @ fit(kept)[0] - standard[:, -1]
        errors = np.abs(errors - np.median(errors))
        inliers = standard[errors <= np.quantile(errors, _INLIERS)]
        inliers = inliers - inliers.mean(axis=0)
    weights, costs, residual = fit(kept)
    if residual > 2 * _MAX_RESIDUAL:
        return {}
    while len(kept) > 1:
        fewer = np.delete(kept, costs.argmin()).tolist()
        if (attempt := fit(fewer))[2] > _LOOSER_FOR_FEWER * residual + 1e-6:
            break
        kept, (weights, costs, _) = fewer, attempt
    return dict(zip(kept, (weights * scales[-1] / scales[kept]).tolist(), strict=True))


def _roundings(formula: Formula, rows: np.ndarray) -> Iterator[Formula]:
    """`formula` to ever more digits. True formulas have round numbers, and every machine finds those alike."""
    for digits in range(1, _MAX_DIGITS):
        rounded = replace(formula, weights=tuple(_significant(weight, digits) for weight in formula.weights))
        if formula.factor is None:
            yield rounded
            continue
        products = rounded.value(torch.from_numpy(rows[:, formula.inputs]), 0)[:, 0].numpy()
        if np.isfinite(factor := np.nanmedian(rows[:, formula.column] / products)):
            yield from (replace(rounded, factor=_significant(factor, more)) for more in range(1, _MAX_DIGITS))


def _significant(number: float, digits: int) -> float:
    return float(f"{number:.{digits}g}")


def _mean_abs_deviation(values: np.ndarray) -> float:
    """The mean absolute deviation from the median, without outliers."""
    return float(np.sort(np.abs(values - np.median(values)))[: round(_INLIERS * len(values))].mean())


def _is_positive(cells: np.ndarray) -> bool:
    return bool(cells.min() >= 0 and (cells > 0).mean() > 0.9)


def _is_spiky(cells: np.ndarray, step: float) -> bool:
    """Whether rows share a value more often than they lie a step apart. A formula would smear such favourites."""
    values, counts = np.unique(cells, return_counts=True)
    neighbours = (counts[1:] * counts[:-1])[np.diff(values) < 1.5 * step].sum()
    return bool((counts * (counts - 1)).sum() > _SPIKY * neighbours + len(cells) / 4)
