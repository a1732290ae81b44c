"""Successive halving over pair methods. All start from the same noise, which makes their gaps precise."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from dsrf.pipeline.tuning.grid import PairMethod

_CLEAR_LOSS = 3.0  # Standard errors behind the best at which a method is dropped.
_MEASURABLE = 2.0  # Standard errors behind the best at which a finalist is no longer recommended.
_FIRST_ROUND_SHARE = 0.5


@dataclass(eq=False)
class Entrant:
    method: PairMethod
    rows: int = 0
    passes: int = 0
    seconds: float = 0.0
    features: list[np.ndarray] = field(default_factory=list)
    replicates: np.ndarray = field(default_factory=lambda: np.array([math.inf]))
    """Their mean is the score, and their standard deviation its standard error."""

    @property
    def value(self) -> float:
        return float(self.replicates.mean())

    @property
    def cost(self) -> float:
        """Network passes a pair."""
        return self.passes / self.rows

    def trails(self, best: "Entrant", errors: float) -> bool:
        if not math.isfinite(self.value):
            return True
        gaps = self.replicates - best.replicates
        return bool(gaps.mean() > errors * gaps.std(ddof=1))


@dataclass
class Race:
    """`extend(entrant, rows)` brings an entrant up to `rows` endpoints and scores them. `budget` is in passes."""

    extend: Callable[[Entrant, int], None]
    budget: float
    first_rows: int
    most_rows: int
    entrants: list[Entrant] = field(default_factory=list)
    untried: list[PairMethod] = field(default_factory=list)

    def enter(self, method: PairMethod, price: Callable[[PairMethod], float] | None = None) -> None:
        """Run the first round for `method`, unless its `price`, in passes a pair, is too high for that round."""
        if price and self._spent() + price(method) * self.first_rows > _FIRST_ROUND_SHARE * self.budget:
            self.untried.append(method)
            return
        self.entrants.append(Entrant(method))
        self.extend(self.entrants[-1], self.first_rows)

    def finish(self) -> list[Entrant]:
        """Double the rows of those still in contention while the budget lasts. Returns the last ones standing."""
        standing, rows = self.entrants, self.first_rows
        while True:
            best = leader(standing)
            standing = [entrant for entrant in standing if entrant is best or not entrant.trails(best, _CLEAR_LOSS)]
            more = min(2 * rows, self.most_rows) - rows
            affordable = self._affordable(standing, more)
            if more <= 0 or len(affordable) < 2:
                return standing
            standing, rows = affordable, rows + more
            for entrant in standing:
                self.extend(entrant, rows)

    def _affordable(self, standing: list[Entrant], more: int) -> list[Entrant]:
        """The leader and the present recommendation, then others by rank while half of what is left pays for them."""
        left = self.budget - self._spent()
        ranked = list(dict.fromkeys([leader(standing), recommend(standing), *sorted(standing, key=lambda e: e.value)]))
        kept: list[Entrant] = []
        for entrant in ranked:
            allowance = left if len(kept) < 2 else left / 2
            if more * sum(other.cost for other in [*kept, entrant]) <= allowance:
                kept.append(entrant)
            elif len(kept) < 2:
                break
        return kept

    def _spent(self) -> int:
        return sum(entrant.passes for entrant in self.entrants)


def leader(entrants: Sequence[Entrant]) -> Entrant:
    return min(entrants, key=lambda entrant: entrant.value)


def recommend(finalists: Sequence[Entrant]) -> Entrant:
    """The cheapest that is not measurably worse than the best. At equal cost, no correction, then the better score."""
    best = leader(finalists)
    good = [entrant for entrant in finalists if entrant is best or not entrant.trails(best, _MEASURABLE)]
    return min(good, key=lambda entrant: (round(entrant.cost), entrant.method.correction is not None, entrant.value))
