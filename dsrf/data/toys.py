"""The paper's two distributions in the plane."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

ROWS = 1_000_000

_X = 5 * math.sqrt(3)


class Toy(ABC):
    """A distribution that can be drawn from without end."""

    def draw(self, count: int, seed: int) -> np.ndarray:
        """float32 `(count, 2)`, independent of `rows()` whatever the seed."""
        return self._sample(count, np.random.default_rng([1, seed])).astype(np.float32)

    def rows(self) -> np.ndarray:
        """The fixed draws that make the toy's dataset."""
        return self._sample(ROWS, np.random.default_rng([0, 0])).astype(np.float32)

    @abstractmethod
    def _sample(self, count: int, generator: np.random.Generator) -> np.ndarray: ...


@dataclass(frozen=True)
class Checkerboard(Toy):
    """Uniform on the 8 cells with an even row + column, of 4 x 4 cells centred on the origin."""

    cell_size: float = 2.0

    def _sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        row, half = np.divmod(generator.integers(8, size=count), 2)
        corners = np.stack([2 * half + row % 2, row], axis=1) - 2
        return (corners + generator.random((count, 2))) * self.cell_size

    def forbidden_share(self, points: np.ndarray) -> float:
        """The share of `points` `(n, 2)` that lie in an empty cell or off the board."""
        cells = np.floor(np.asarray(points, np.float64) / self.cell_size) + 2
        on_board = cells[((cells >= 0) & (cells < 4)).all(axis=1)]
        return 1 - int(np.count_nonzero(on_board.sum(axis=1) % 2 == 0)) / len(cells)


@dataclass(frozen=True)
class Gmm(Toy):
    """Three equally likely Gaussians at `means`. Its flow starts from the like mixture at `source_means`."""

    # As the paper lists them, although they do not quite make the equilateral triangle that it describes.
    means = ((_X, -5.0), (-_X, -5.0), (0.0, _X))
    source_means = ((_X, 5.0), (-_X, 5.0), (0.0, -_X))
    variance = 0.3

    def _sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        centres = np.array(self.means)[generator.integers(len(self.means), size=count)]
        return centres + math.sqrt(self.variance) * generator.standard_normal((count, 2))
