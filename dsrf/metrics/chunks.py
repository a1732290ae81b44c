"""Scores of a policy's chunks against those of the demonstrations."""

import numpy as np

from dsrf.data.episodes.windows import Windows
from dsrf.metrics.scores import check_shape, half
from dsrf.metrics.two_samples import SAMPLES_PER_CONDITION, TwoSampleScorer, first_and_second
from dsrf.schema.rotations import mean_rotation

_MIN_EPISODES = 4


class ChunkScorer(TwoSampleScorer):
    """Takes two chunks for each window of `reference` in turn. Padded steps do not count, and `q` equals `-q`.

    `action_error` is the RMS error in the robot's units. The other scores are those of `PairedScorer`, with each joint
    in units of its std. Standard errors resample whole episodes, since the windows of one are much alike.
    """

    def __init__(self, reference: Windows, seed: int) -> None:
        super().__init__(seed)
        self._reference = reference
        steps = reference.some_steps().astype(np.float64)
        self._quaternions = [slice(start, start + 4) for start in reference.quaternions]
        std = steps.std(axis=0)
        for joints in self._quaternions:
            std[joints] = _facing(steps[:, joints], mean_rotation(steps[:, joints])).std(axis=0).max()
        self._gain = np.divide(1, std, out=0 * std, where=std > 1e-6 * np.abs(steps).max(axis=0))

    def embed(self, rows: np.ndarray) -> np.ndarray:
        check_shape(rows, self._reference.row_shape)
        return super().embed(rows)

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
        count, horizon = len(features) // SAMPLES_PER_CONDITION, self._reference.row_shape[0]
        windows = np.arange(count) % len(self._reference)
        real, valid = self._reference.take(windows).reshape(count, horizon, -1), self._reference.valid(windows)
        first, second = (self.facing(rows.reshape(real.shape), real) for rows in first_and_second(features))
        return first, second, real, (valid / valid.sum(axis=1, keepdims=True))[..., None]

    def _distances(self, features: np.ndarray) -> np.ndarray:
        """For each window: the distances to its real chunk, between its two and to another's; and the squared error."""
        first, second, real, weights = self._aligned(features)

        def square(x: np.ndarray, y: np.ndarray, gain: np.ndarray | float = self._gain) -> np.ndarray:
            return (np.square((x - self.facing(y, x)) * gain) * weights).sum(axis=1).mean(axis=1)

        own, other = ((square(first, y) ** 0.5 + square(second, y) ** 0.5) / 2 for y in (real, np.roll(real, 1, 0)))
        error = (square(first, real, 1) + square(second, real, 1)) / 2
        return np.stack([own, square(first, second) ** 0.5, other, error], axis=1)

    def _scores(self, *means: float) -> dict[str, float]:
        scores = super()._scores(*means[:3]) | {"action_error": means[3] ** 0.5}
        return {name: scores[name] for name in (self.primary, "action_error", "spread_ratio", "condition_use")}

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
