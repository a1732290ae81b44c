"""What a reader of episodes hands back."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from dsrf.errors import InputError
from dsrf.settings.parsing import nearest

_MIN_SIDE = 8
_GROUPS = ("", "data/", "obs/", "data/obs/")


@dataclass(frozen=True)
class Field:
    """One thing that was recorded at each step, not yet read. `shape` has the steps of all episodes first."""

    shape: tuple[int, ...]
    dtype: np.dtype
    blocks: Callable[[], Iterable[np.ndarray]]
    """Reads the steps in order, a few megabytes at a time."""
    names: tuple[str, ...] = ()
    """The names of its joints, if the format has them."""

    @property
    def frame_shape(self) -> tuple[int, ...] | None:
        """`(H, W, C)` if this is a camera, however its channels are stored."""
        match self.shape[1:]:
            case (height, width, 1 | 3 as channels) | (1 | 3 as channels, height, width):
                pass
            case (height, width) if self.dtype == np.uint8:
                channels = 1
            case _:
                return None
        return (height, width, channels) if min(height, width) >= _MIN_SIDE else None


@dataclass(frozen=True)
class Recording:
    origin: str
    """How messages name it."""
    format: str
    ends: np.ndarray
    """int64: the step after each episode's last."""
    fields: dict[str, Field]

    @property
    def steps(self) -> int:
        return int(self.ends[-1])

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.ends, prepend=0)

    def find(self, name: str, flag: str) -> str:
        """The key of the field that a user calls `name`, with or without the group that holds it."""
        for key in (group + name.lstrip("/") for group in _GROUPS):
            if key in self.fields:
                return key
        hint = nearest(name, list(map(self.short_name, self.fields)))
        raise InputError(f"{flag} asks for '{name}', and {self.origin} has no such field. {hint}")

    def short_name(self, key: str) -> str:
        names = (key.removeprefix(group) for group in reversed(_GROUPS) if key.startswith(group))
        return next(name for name in names if self.find(name, "") == key)

    def place(self, step: int) -> str:
        episode = int(np.searchsorted(self.ends, step, side="right"))
        return f"step {step - self.ends[episode] + self.lengths[episode]} of episode {episode} (counting from 0)"
