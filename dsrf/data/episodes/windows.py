"""Windows over episodes, as a dataset. A window is gathered when it is asked for, so no step is stored twice."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dsrf.data.dataset import Dataset
from dsrf.data.paging import copy_rows

_MAX_TASKS = 64
_STUDIED_VALUES, _MIN_STUDIED = 2**20, 256


@dataclass(frozen=True, eq=False, repr=False)
class Windows(Dataset):
    """Each row holds the steps at `offsets` from its own. Beyond its episode, it repeats the first or the last step."""

    ends: np.ndarray = field(kw_only=True)
    """The step after each episode's last."""
    offsets: range = field(kw_only=True)
    step_shape: tuple[int, ...] = field(kw_only=True)
    step_dtype: str = field(kw_only=True)
    """These two describe a step as the robot gives it. The rows are float32, or frames that may be smaller."""
    shrunk_by: int = field(default=1, kw_only=True)
    quaternions: tuple[int, ...] = field(default=(), kw_only=True)
    """The first column of each unit quaternion."""
    settings: dict[str, Any] = field(default_factory=dict, kw_only=True)
    """For the target: the data settings that cut it and its conditions."""

    @property
    def row_shape(self) -> tuple[int, ...]:
        return (len(self.offsets), *self._rows.shape[1:])

    @property
    def given_shape(self) -> tuple[int, ...]:
        return (len(self.offsets), *self.step_shape)

    @cached_property
    def fingerprint(self) -> str:
        steps = Dataset.fingerprint.func(self)  # type: ignore[attr-defined]
        return hashlib.sha256(
            f"{steps} {self.offsets} {self.quaternions}".encode() + self.ends.astype("<i8").tobytes()
        ).hexdigest()

    @cached_property
    def episodes(self) -> np.ndarray:
        """The number of each window's episode."""
        return np.searchsorted(self.ends, self._positions(np.arange(len(self))), side="right")

    def take(self, indices: ArrayLike) -> np.ndarray:
        steps = self._steps(indices)[1]
        return copy_rows(self._rows, steps.ravel()).reshape(*steps.shape, *self._rows.shape[1:])

    def valid(self, indices: ArrayLike) -> np.ndarray:
        return np.equal(*self._steps(indices))

    def at(self, offset: int) -> "Windows":
        """Windows of just the step at `offset`."""
        return replace(self, offsets=range(offset, offset + 1))

    def some_steps(self) -> np.ndarray:
        """Evenly spaced steps of all the episodes, held out or not, as `(n, values)`."""
        stride = min(-(self._rows.size // -_STUDIED_VALUES), -(len(self._rows) // -_MIN_STUDIED))
        steps = copy_rows(self._rows, np.arange(0, len(self._rows), stride))
        return steps.reshape(len(steps), -1)

    def held_out(self, share: float) -> np.ndarray:
        """Whole episodes, since windows of one episode overlap. Each task keeps an episode to train on."""
        episodes, firsts = np.unique(self.episodes, return_index=True)
        tasks = self._tasks(firsts)
        order = np.random.default_rng(0).permutation(len(episodes))
        spare = np.delete(order, np.unique(tasks[order], return_index=True)[1])
        return np.isin(self.episodes, episodes[spare[: max(1, round(share * len(episodes)))]])

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"episodes": len(np.unique(self.episodes))}

    def _tasks(self, firsts: np.ndarray) -> np.ndarray:
        """A number for each episode, from the observed columns that start at one of a few whole numbers."""
        starts = [one.take(firsts)[:, -1] for one in self.conditions.values() if one.kind == "observations"]
        columns = [column for rows in starts for column in rows.reshape(len(firsts), -1).T]
        ids = [column for column in columns if (column == column.round()).all() and len(set(column)) <= _MAX_TASKS]
        found, tasks = np.unique(np.stack([np.zeros(len(firsts)), *ids], axis=1), axis=0, return_inverse=True)
        return tasks.ravel() * (len(found) < len(firsts))  # With one episode of each, some must go all the same.

    def _steps(self, indices: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The steps that the windows reach for, and the nearest ones within their episodes."""
        own = self._positions(indices)[..., None]
        episodes, wanted = np.searchsorted(self.ends, own, side="right"), own + np.array(self.offsets)
        return wanted, wanted.clip(np.where(episodes > 0, self.ends[episodes - 1], 0), self.ends[episodes] - 1)

    def __getitem__(self, index: Any) -> Any:
        return self.take(range(len(self))[index] if isinstance(index, int | slice) else index)
