"""Training batches. Each is a function of the seed and the step, so resuming needs no stored random state."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import pdist, squareform
from torch import Tensor

from dsrf.data import Dataset
from dsrf.devices import upload
from dsrf.models.inputs import InputBatch
from dsrf.models.spaces import Chunks
from dsrf.models.spec import ModelSpec
from dsrf.schema.inputs import LABEL
from dsrf.training.flow.displacement import displace, draw_displacements
from dsrf.training.settings import BaseSettings

_TRANSPORT_GROUP = 128  # The assignment's cost grows as the cube of this.
_CLOSE = 0.05  # Of the median squared distance between two conditions.


@dataclass(frozen=True)
class Batch:
    x0: Tensor
    x1: Tensor
    inputs: InputBatch = field(default_factory=InputBatch)
    mask: Tensor | None = None
    """It broadcasts to `x1`, and is False where that is padding."""
    path: Tensor | None = None
    """`(rows, steps - 1, *shape)`: where the teacher's path lies after each step but the last."""

    def part(self, rows: slice, device: torch.device) -> "Batch":
        def take(tensor: Tensor) -> Tensor:
            return upload(tensor[rows], device)

        mask, path = (None if tensor is None else take(tensor) for tensor in (self.mask, self.path))
        return Batch(take(self.x0), take(self.x1), self.inputs.map(take), mask, path)


class Batches(Protocol):
    """A coupling to train on."""

    def __len__(self) -> int: ...

    def take(self, indices: np.ndarray, random: np.random.Generator, rows: slice = slice(None)) -> Batch:
        """Some `rows` of the batch at `indices`. Neither they nor the state of `random` depend on which are taken."""


def encoded(data: Dataset, spec: ModelSpec, rows: np.ndarray) -> tuple[Tensor, InputBatch]:
    """The states of some rows and their inputs, on the CPU."""
    values = data.inputs(rows)
    return spec.states(data.take(rows), values, np.random.default_rng(rows)), spec.batch(values)


def source_states(sources: Dataset, spec: ModelSpec, count: int, random: np.random.Generator) -> Tensor:
    """The states of `count` random rows of a source."""
    start = spec.batch(sources.inputs(random.choice(len(sources), count, replace=count > len(sources)))).start
    assert start is not None
    return start


class Shuffle:
    """An endless order of `length` rows, in which each epoch is a fresh permutation."""

    def __init__(self, length: int, seed: int) -> None:
        self._length = length
        self._epoch = lru_cache(2)(lambda epoch: np.random.default_rng([seed, epoch]).permutation(length))

    def indices(self, start: int, count: int) -> np.ndarray:
        epochs, offsets = np.divmod(np.arange(start, start + count), self._length)
        return np.concatenate(
            [self._epoch(epoch)[offsets[epochs == epoch]] for epoch in range(epochs[0], epochs[-1] + 1)]
        )


@dataclass(frozen=True)
class DataBatches:
    """Data, each row with fresh noise at every visit."""

    data: Dataset
    spec: ModelSpec
    settings: BaseSettings
    sources: Dataset | None = None
    """Has the rows that take the noise's place, as its condition."""

    def __len__(self) -> int:
        return len(self.data)

    def take(self, indices: np.ndarray, random: np.random.Generator, rows: slice = slice(None)) -> Batch:
        if self._has_separate_rows:
            return self._make(indices, random, rows)
        return self._make(indices, random, slice(None)).part(rows, torch.device("cpu"))

    @cached_property
    def _has_separate_rows(self) -> bool:
        """Whether a row of a batch can be made without the others. Transport, or a space's own draws, tie them."""
        random = np.random.default_rng(0)
        before = random.bit_generator.state
        self.spec.states(self.data.take([0]), self.data.inputs([0]), random)
        return self.settings.coupling != "ot" and random.bit_generator.state == before

    def _make(self, indices: np.ndarray, random: np.random.Generator, rows: slice) -> Batch:
        count, spec, values = len(indices), self.spec, self.data.inputs(indices[rows])
        real = self.data.take(indices[rows])
        if isinstance(spec.space, Chunks) and (share := self.settings.displacement):
            displace(spec.space, real, values, draw_displacements(spec.space, share, count, random)[rows])
        x1 = spec.states(real, values, random)
        if self.sources:
            x0 = source_states(self.sources, spec, count, random)[rows]
        else:
            x0 = spec.source.draw(int(random.integers(2**63)), torch.arange(count)[rows], spec.space.shape)
        states = spec.batch(values).states
        if self.settings.flip:
            mirrored = torch.from_numpy(random.random(count)[rows] < 0.5)
            for tensor in (x1, *(states[one.name] for one in spec.conditions)):
                tensor[mirrored] = tensor[mirrored].flip(-1)
        draws = _dropout_draws(list(states), count, random)
        hidden = {name: torch.from_numpy(draw[rows] < self.settings.dropout_of(name)) for name, draw in draws.items()}
        inputs = InputBatch(states, hidden)
        x0 = x0[transport_order(x0, x1, inputs)] if self.settings.coupling == "ot" else x0
        valid = self.data.valid(indices[rows])
        return Batch(x0, x1, inputs, None if valid is None else spec.space.mask(torch.from_numpy(valid)))


def _dropout_draws(names: list[str], count: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    """A uniform number for each input of each row. In half of the rows they are equal, so all are hidden together."""
    if len(names) < 2:
        return {name: random.random(count) for name in names}
    shared, together = random.random(count), random.random(count) < 0.5
    return {name: np.where(together, shared, random.random(count)) for name in names}


@dataclass(frozen=True)
class PairBatches:
    """`count` finished pairs. `read` gives `x0`, `x1` and the inputs of those at some indices."""

    count: int
    read: Callable[[np.ndarray], tuple[Tensor, Tensor, InputBatch]]
    read_path: Callable[[np.ndarray], Tensor] | None = None

    def __len__(self) -> int:
        return self.count

    def take(self, indices: np.ndarray, random: np.random.Generator, rows: slice = slice(None)) -> Batch:
        return Batch(*self.read(indices[rows]), path=self.read_path(indices[rows]) if self.read_path else None)


def transport_order(x0: Tensor, x1: Tensor, inputs: InputBatch) -> Tensor:
    """The order of `x0` that brings it closest to `x1` in squared distance, within groups of rows.

    Groups never mix classes, nor rows that hide different inputs: otherwise each class would meet only the noise that
    lies near it. For the same reason, rows trade their noise only with rows whose conditions are close (Cheng and
    Schwing, 2025).
    """
    order = np.arange(len(x0))
    label = inputs.masked(LABEL, fill=-1) if LABEL in inputs.states else torch.zeros(len(x0), dtype=torch.int64)
    kinds = torch.stack([label, *inputs.hidden.values()], dim=1).unique(dim=0, return_inverse=True)[1].numpy()
    conditions = [inputs.masked(name).flatten(1).numpy() for name in inputs.states if name != LABEL]
    for members in (np.flatnonzero(kinds == kind) for kind in np.unique(kinds)):
        for group in np.array_split(members, -(-len(members) // _TRANSPORT_GROUP)):
            cost = torch.cdist(x1[group].flatten(1), x0[group].flatten(1)).square().numpy()
            for condition in conditions if len(group) > 1 else ():
                distances = pdist(condition[group], "sqeuclidean")
                cost[squareform(distances > _CLOSE * np.median(distances))] = np.inf
            order[group] = group[linear_sum_assignment(cost)[1]]
    return torch.from_numpy(order)
