"""What every space gives."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor


class Space(ABC):
    name: str
    mixed_precision: ClassVar[bool] = False
    """Whether the states bear 16-bit arithmetic, and their networks are large enough to gain by it."""
    mirrorable: ClassVar[bool] = False
    """Whether a state that is flipped along its last axis is a state too."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """Of one state."""

    @property
    @abstractmethod
    def row_shape(self) -> tuple[int, ...]:
        """Of one row, as a dataset holds it."""

    @abstractmethod
    def encode(self, rows: Tensor, random: np.random.Generator | None = None) -> Tensor:
        """float32 states. Where many states stand for one row, `random` picks one; without it, the middle one."""

    @abstractmethod
    def decode(self, states: Tensor) -> Tensor:
        """Rows. Scores, samples and exports all share this one decoder, so `torch.export` must be able to trace it."""

    def decode_given(self, states: Tensor, condition: Tensor | None) -> Tensor:
        """`decode` for a model that may have a condition. A table's rows carry theirs."""
        return self.decode(states)

    def made_up(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Rows that are valid and mean nothing, for timing and for checks."""
        return self.decode(torch.from_numpy(random.standard_normal((count, *self.shape), np.float32))).numpy()

    def numbered(self, rows: np.ndarray, first: int) -> np.ndarray:
        """A decoded batch that starts at the row `first`. A table's ids count on from there."""
        return rows

    def outputs(self, rows: Tensor) -> dict[str, Tensor]:
        """An export's outputs by name: first `sample`, and last the whole rows. It is traced too."""
        return {"sample": rows}

    def gaps(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """How far each value of `rows` lies from that of `others`, in units in which the data has about unit spread."""
        return np.abs(rows.astype(np.float64) - others)
