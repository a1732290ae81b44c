"""How far a solver's pairs end from the flow's exact ones, and the cheapest solver that ends near enough."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from dsrf.ode import RK45, Euler, Midpoint, Solver
from dsrf.pairs.maker import PairMaker

_BY_COST: tuple[Solver, ...] = (
    *(Euler(4), Euler(6), Midpoint(3), Euler(8), Midpoint(4), Midpoint(6), Midpoint(8), Midpoint(12)),
    *(RK45(1e-3, 1e-3), Midpoint(24), RK45(1e-4, 1e-4), RK45(1e-5, 1e-5)),
)
_MAX_REFERENCE_STEPS = 100
_FEW_VALUES = 16
_MIN_SHARE = 0.1  # Of the mean std: a value that hardly varies must not set the whole cost.


@dataclass(frozen=True)
class Accuracy:
    solver: Solver
    error: float
    """The mean distance to the exact sample, in standard deviations of the samples for one condition."""
    passes: float
    """The cost of a pair."""


class SolverCheck:
    """Solves the first `count` rows tightly, and sets other solvers against that.

    `maker(solver, draw)` makes pairs for the same conditions, with another noise for each `draw`.
    """

    def __init__(self, maker: Callable[[Solver, int], PairMaker], count: int, tolerance: float) -> None:
        self._maker, self._rows, self._tolerance = maker, range(count), tolerance
        tight = min(1e-3, max(1e-6, tolerance**2 / 100))
        self._reference = RK45(rtol=tight, atol=tight, max_steps=_MAX_REFERENCE_STEPS)
        exact = maker(self._reference, 0).drawn(self._rows)
        self._exact, self._is_exact = exact["x1"].flatten(1), exact["ok"]
        other = maker(Midpoint(8), 1).drawn(self._rows)
        ends = other["x1"].flatten(1)
        ends = ends.roll(1, 0) if exact["x0"].equal(other["x0"]) else ends  # A row of a source has only one result.
        self._is_exact = self._is_exact & ends.isfinite().all(dim=1)
        self._std = self._size(self._exact - ends) / math.sqrt(2)

    @property
    def has_reference(self) -> bool:
        """A velocity with jumps may defeat RK45, and a flow that has diverged always does."""
        return 2 * int(self._is_exact.sum()) > len(self._rows) and bool(self._std.sum() > 0)

    def measure(self, solver: Solver) -> Accuracy:
        found = self._maker(solver, 0).drawn(self._rows)
        errors = self._size(found["x1"].flatten(1) - self._exact) / self._std.clamp(min=_MIN_SHARE * self._std.mean())
        return Accuracy(solver, errors.max().nan_to_num(math.inf).item(), found["passes"].float().mean().item())

    def cheapest(self) -> Accuracy:
        """The cheapest solver within the tolerance; or, if none is, the most accurate."""
        tried = []
        for solver in _BY_COST:
            tried.append(self.measure(solver))
            if tried[-1].error <= self._tolerance:
                return tried[-1]
        return min(tried, key=lambda one: one.error)

    def _size(self, differences: Tensor) -> Tensor:
        """Of few values each counts on its own, since a posterior may be narrow in just one."""
        rows = differences[self._is_exact]
        return (rows.abs() if rows.shape[1] <= _FEW_VALUES else rows.norm(dim=1, keepdim=True)).mean(dim=0)
