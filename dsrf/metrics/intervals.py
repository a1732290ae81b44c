"""Confidence intervals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import t


@dataclass(frozen=True)
class Interval:
    """`mean ± margin` covers the true mean 95 times in 100."""

    mean: float
    margin: float

    @classmethod
    def paired(cls, values: Sequence[float], others: Sequence[float]) -> "Interval":
        """Student's interval for the mean of `values - others`."""
        gaps = np.subtract(values, others)
        return cls(float(gaps.mean()), float(t.ppf(0.975, len(gaps) - 1) * gaps.std(ddof=1) / len(gaps) ** 0.5))

    @property
    def covers_zero(self) -> bool:
        return abs(self.mean) <= self.margin
