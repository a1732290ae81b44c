"""Which values are black and white in pictures that are not stored as bytes."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

Range = tuple[float, float]

SAMPLED_VALUES = 2**20
_DEPTHS = (10, 12, 14, 16)  # The bits of the sensors whose pictures are stored in 16.
_DIMMEST_WHITE = 16  # Fractions that all stay below this are standardised or overshoot [0, 1]; they are not 0 to 255.
_MIN_FILLED = 0.2  # Of a range, which leaves 51 grey levels.
_STRAY_SHARE = 0.005
_ROUNDING = 1e-3  # Of a range: resizing and rounding push values just past their bounds.
_OVERSHOOT, _RARE_OVERSHOOT = 0.04, 0.5  # Of a range, for the bulk of the values and for the last one.


@dataclass(frozen=True)
class Levels:
    """The exact range of some pixels, and a random sample of them."""

    low: float
    high: float
    whole: bool
    sixteen_bits: bool
    sample: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, count: int) -> "Levels":
        places = np.random.default_rng(0).integers(values.size, size=count) if count < values.size else slice(None)
        whole = values.dtype.kind != "f" or bool((values == values.round()).all())
        sixteen_bits = (values.dtype.kind, values.dtype.itemsize) == ("u", 2)
        return cls(float(values.min()), float(values.max()), whole, sixteen_bits, values.flat[places].astype(float))

    @classmethod
    def joined(cls, parts: Iterable["Levels"]) -> "Levels":
        low, high, whole, sixteen_bits, samples = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(min(low), max(high), all(whole), all(sixteen_bits), np.concatenate(samples))

    def usual_range(self, overshoot: float = _OVERSHOOT) -> Range | None:
        """The narrowest usual range that holds the values, or that fractions fill and `overshoot` by no more."""
        for bounds in self._usual_ranges:
            is_near = _within(self._bulk, bounds, overshoot) and _within((self.low, self.high), bounds, _RARE_OVERSHOOT)
            if self._is_held_by(bounds) or (is_near and not self.whole and self.fills(bounds)):
                return bounds
        return None

    @property
    def is_in_a_usual_range(self) -> bool:
        return any(map(self._is_held_by, self._usual_ranges))

    def fills(self, bounds: Range) -> bool:
        """Whether 8 bits across `bounds` keep the contrast."""
        return self.low == self.high or self._bulk[1] - self._bulk[0] >= _MIN_FILLED * (bounds[1] - bounds[0])

    def contrasting_range(self) -> Range:
        """A usual range if the values fill one, and else their own. A few hot or dead pixels do not count."""
        for levels in (self, self._without_strays()):
            if (usual := levels.usual_range()) and levels.fills(usual):
                return usual
            if levels.low < levels.high and levels.fills((levels.low, levels.high)):
                return levels.low, levels.high
        return (self.low, self.high) if self.low < self.high else (min(self.low, 0), max(self.high, 0))

    def were_bytes(self, bounds: Range) -> bool:
        """Whether they are fractions that lie on the 256 levels of `bounds`, as only a picture's do."""
        levels = (self.sample - bounds[0]) * (255 / (bounds[1] - bounds[0]))
        return not self.whole and bool((abs(levels - levels.round()) < 0.15).all())

    def told(self, bounds: Range) -> str:
        clipped = "" if self._is_held_by(bounds) else ", and what lies beyond is clipped"
        return (
            f"Pixels run from {self.low:g} to {self.high:g}, so {bounds[0]:g} is taken as black and {bounds[1]:g} as "
            f"white{clipped}. --set data.pixel_range=[BLACK,WHITE] changes that"
        )

    @property
    def _usual_ranges(self) -> list[Range]:
        ranges: list[Range] = [(0, 1), (-1, 1)]
        ranges += [(0, 255)] * (self.whole or self.high >= _DIMMEST_WHITE)
        return ranges + [(0, 2**bits - 1) for bits in _DEPTHS if self.sixteen_bits]

    def _is_held_by(self, bounds: Range) -> bool:
        return _within((self.low, self.high), bounds, _ROUNDING * (not self.whole))

    @cached_property
    def _bulk(self) -> Range:
        """The range of nearly all values. A flat background counts once, so a small object on it is no stray."""
        middle = np.median(self.sample)
        if not len(others := self.sample[self.sample != middle]):
            return self.low, self.high
        low, high = np.quantile(others, [_STRAY_SHARE, 1 - _STRAY_SHARE], method="nearest")
        return float(min(low, middle)), float(max(high, middle))

    def _without_strays(self) -> "Levels":
        low, high = self._bulk
        if not len(kept := self.sample[(self.sample >= 2 * low - high) & (self.sample <= 2 * high - low)]):
            return self
        return replace(self, low=float(kept.min()), high=float(kept.max()), sample=kept)


def _within(inner: Range, outer: Range, share: float) -> bool:
    slack = share * (outer[1] - outer[0])
    return outer[0] - slack <= inner[0] and inner[1] <= outer[1] + slack
