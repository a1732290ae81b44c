"""What the loop asks of a correction."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from dsrf.ode.field import Field


@dataclass(frozen=True)
class DueRows:
    """The rows to correct. `seed`, `rows` and `steps` key their random draws; `index` is for the field."""

    t: Tensor
    x: Tensor
    index: Tensor
    seed: int
    rows: Tensor
    steps: Tensor


@dataclass(frozen=True)
class Corrected:
    """The states `(n, d)` to step from, and the velocity there."""

    x: Tensor
    slope: Tensor
    passes: Tensor | int
    """The forward and backward passes that each row took."""
    bend: Tensor | None = None
    """A velocity offset. It is added throughout the next step, so that its effect is the same under every solver."""


class BaseCorrection(ABC):
    t_stop: float

    @abstractmethod
    def apply(self, field: Field, due: DueRows) -> Corrected: ...

    def check(self, shape: tuple[int, ...]) -> None:  # noqa: B027
        """Raise `InputError` if rows of this shape cannot be corrected."""

    def resolve(self, device: torch.device, shape: tuple[int, ...]) -> Self:
        """This correction with every "auto" decided."""
        return self
