"""Scores of a policy's chunks against those of the demonstrations."""

from collections.abc import Iterable

import numpy as np

from dsrf.data.episodes.windows import Windows
from dsrf.metrics.paired import SAMPLES_PER_CONDITION
from dsrf.metrics.scores import Score, check_count, check_finite, check_shape, half
from dsrf.schema.rotations import mean_rotation

_DRAWS = 16
_MIN_EPISODES = 4


class ChunkScorer:
    """Takes two chunks for each window of `reference` in turn. Padded steps do not count, and `q` equals `-q`.

    `action_error` is the RMS error in the robot's units. The other scores are those of `PairedScorer`, with each joint
    in units of its std. Standard errors resample whole episodes, since the windows of one are much alike.
    """

    primary = "energy_score"

    def __init__(self, reference: Windows, seed: int) -> None:
        self._reference, self._seed = reference, seed
        steps = reference.some_steps().astype(np.float64)
        self._quaternions = [slice(start, start + 4) for start in reference.quaternions]
        std = steps.std(axis=0)
        for joints in self._quaternions:
            std[joints] = _facing(steps[:, joints], mean_rotation(steps[:, joints])).std(axis=0).max()
        self._gain = np.divide(1, std, out=0 * std, where=std > 1e-6 * np.abs(steps).max(axis=0))

    def embed(self, rows: np.ndarray) -> np.ndarray:
        check_shape(rows, self._reference.row_shape)
        return rows.reshape(len(rows), -1)

    def score(self, features: Iterable[np.ndarray]) -> list[Score]:
        distances = self._distances(np.concatenate(list(features)))
        errors = np.std([_scores(distances[rows]) for rows in self._halves(len(distances), _DRAWS)], axis=0, ddof=1)
        names = (self.primary, "action_error", "spread_ratio", "condition_use")
        found = zip(names, _scores(distances), errors.tolist(), (None, None, 1.0, None), strict=True)
        return [Score(*one) for one in found]

    def replicates(self, features: np.ndarray, count: int = 16) -> np.ndarray:
        distances = self._distances(features)
        values = np.array([_scores(distances[rows])[0] for rows in self._halves(len(distances), count)])
        return values - values.mean() + _scores(distances)[0]

    def joint_errors(self, rows: np.ndarray) -> np.ndarray:
        """Each joint's RMS error in its own units."""
        first, second, real, weights = self._aligned(self.embed(rows))
        return np.sqrt(np.mean([(np.square(one - real) * weights).sum(axis=1) for one in (first, second)], axis=(0, 1)))

    def facing(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """`rows` `(..., joints)`, with the sign of each quaternion that is nearer to the one in `others`."""
        rows = rows.astype(np.float64)
        for joints in self._quaternions:
            rows[..., joints] = _facing(rows[..., joints], others[..., joints])
        return rows

    def _aligned(self, features: np.ndarray) -> tuple[np.ndarray, ...]:
        """The two chunks and the real one for each window, each `(n, horizon, joints)`, and each step's weight."""
        check_count(len(features))
        check_finite(features)
        count, horizon = len(features) // SAMPLES_PER_CONDITION, self._reference.row_shape[0]
        windows = np.arange(count) % len(self._reference)
        real, valid = self._reference.take(windows).reshape(count, horizon, -1), self._reference.valid(windows)
        first, second = (self.facing(features[at : 2 * count : 2].reshape(real.shape), real) for at in (0, 1))
        return first, second, real, (valid / valid.sum(axis=1, keepdims=True))[..., None]

    def _distances(self, features: np.ndarray) -> np.ndarray:
        """For each window: the distances to its real chunk, between its two and to another's; and the squared error."""
        first, second, real, weights = self._aligned(features)

        def square(x: np.ndarray, y: np.ndarray, gain: np.ndarray | float = self._gain) -> np.ndarray:
            return (np.square((x - self.facing(y, x)) * gain) * weights).sum(axis=1).mean(axis=1)

        own, other = ((square(first, y) ** 0.5 + square(second, y) ** 0.5) / 2 for y in (real, np.roll(real, 1, 0)))
        error = (square(first, real, 1) + square(second, real, 1)) / 2
        return np.stack([own, square(first, second) ** 0.5, other, error], axis=1)

    def _halves(self, count: int, draws: int) -> list[np.ndarray]:
        found, groups = np.unique(self._reference.episodes.take(range(count), mode="wrap"), return_inverse=True)
        groups = groups if len(found) >= _MIN_EPISODES else np.arange(count)
        return [np.isin(groups, half(groups.max() + 1, self._seed, draw)) for draw in range(draws)]


def last_actions(windows: Windows, count: int) -> np.ndarray:
    """What a policy that repeats its last action gives, in place of `count` samples."""
    rows = windows.at(windows.offsets[0] - 1).take(np.arange(count) // SAMPLES_PER_CONDITION % len(windows))
    return rows.repeat(len(windows.offsets), axis=1)


def _facing(q: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return np.where((q * reference).sum(axis=-1, keepdims=True) < 0, -q, q)


def _scores(distances: np.ndarray) -> tuple[float, float, float, float]:
    own, between, other, error = distances.mean(axis=0).tolist()
    return own - between / 2, error**0.5, between / own if own else 1.0, 1 - own / other if other else 0.0
