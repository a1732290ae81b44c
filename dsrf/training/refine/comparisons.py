"""What a step of refinement compares: which inputs its samples get, and which real rows they are set against."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from dsrf.models.inputs import InputBatch
from dsrf.schema.inputs import LABEL

RealRows = Callable[[np.ndarray], tuple[Tensor, InputBatch]]
"""From the numbers of real rows to their states and their inputs, on the CPU."""

_REAL_ROWS_PER_STEP = 2048
_GROUP_ROWS = 16  # Fewer rows of one class would hardly push each other apart.


@dataclass(frozen=True)
class Group:
    """Rows of a batch that are matched together, and the real rows that they are compared with."""

    rows: slice
    real_rows: Tensor

    @classmethod
    def drawn(cls, rows: slice, members: np.ndarray, random: np.random.Generator) -> "Group":
        return cls(
            rows, torch.from_numpy(random.choice(members, min(len(members), _REAL_ROWS_PER_STEP), replace=False))
        )

    @property
    def size(self) -> int:
        return self.rows.stop - self.rows.start

    @property
    def one_real_row_each(self) -> Tensor:
        return self.real_rows.repeat(math.ceil(self.size / len(self.real_rows)))[: self.size]


@dataclass(frozen=True)
class Comparison:
    groups: list[Group]
    inputs: InputBatch = field(default_factory=InputBatch)
    partners: Tensor | None = None
    """The real states whose inputs each half of the batch is given; or each row's source."""


Comparer = Callable[[int, np.random.Generator], Comparison]
"""From a batch's size to its comparison. Each function below is one, once its keywords are bound."""


def as_a_whole(size: int, random: np.random.Generator, *, count: int) -> Comparison:
    return Comparison([Group.drawn(slice(0, size), np.arange(count), random)])


def class_by_class(
    size: int, random: np.random.Generator, *, labels: np.ndarray, classes: int, any_class: float
) -> Comparison:
    """Each group has one class. The share `any_class` of them have none, and meet all rows."""
    count = max(1, min(classes, size // _GROUP_ROWS))
    label, groups = torch.zeros(size, dtype=torch.int64), []
    for index in range(count):
        rows = slice(size * index // count, size * (index + 1) // count)
        wanted = classes if random.random() < any_class else int(random.choice(labels))
        label[rows] = wanted
        groups.append(Group.drawn(rows, np.flatnonzero((labels == wanted) | (wanted == classes)), random))
    return Comparison(groups, InputBatch({LABEL: label}))


def with_mixed_classes(
    size: int, random: np.random.Generator, *, labels: np.ndarray, classes: int, any_class: float
) -> Comparison:
    """One group. The critic sees its real rows too, so each sample has the class of the real row beside it."""
    group = Group.drawn(slice(0, size), np.arange(len(labels)), random)
    label = np.where(random.random(size) < any_class, classes, labels[np.resize(group.real_rows.numpy(), size)])
    return Comparison([group], InputBatch({LABEL: torch.from_numpy(label)}))


def two_for_each_condition(
    size: int, random: np.random.Generator, *, count: int, real: RealRows, any_class: float
) -> Comparison:
    """The halves are matched apart, or two samples of one condition would push each other away."""
    partners, inputs = real(random.integers(count, size=size - size // 2))
    groups = [
        Group.drawn(rows, np.arange(count), random) for rows in (slice(0, len(partners)), slice(len(partners), size))
    ]
    hidden = {LABEL: torch.from_numpy(random.random(len(partners)) < any_class)} if any_class else {}
    twice = InputBatch(inputs.states, hidden).map(lambda rows: torch.cat([rows, rows])[:size])
    return Comparison(groups, twice, partners.flatten(1))
