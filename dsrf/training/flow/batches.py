"""Training batches. Each is a function of the seed and the step, so resuming needs no stored random state."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import pdist, squareform
from torch import Tensor

from dsrf.data import Dataset
from dsrf.devices import upload
from dsrf.models.model import ModelSpec
from dsrf.store.pair_reader import PairReader
from dsrf.training.settings import BaseSettings

_TRANSPORT_GROUP = 128  # The assignment's cost grows as the cube of this.
_CLOSE = 0.05  # Of the median squared distance between two conditions.


@dataclass(frozen=True)
class Batch:
    x0: Tensor
    x1: Tensor
    label: Tensor | None

    def part(self, rows: slice, device: torch.device) -> "Batch":
        x0, x1 = (upload(tensor[rows], device) for tensor in (self.x0, self.x1))
        return Batch(x0, x1, None if self.label is None else upload(self.label[rows], device))


class Batches(Protocol):
    """A coupling to train on."""

    def __len__(self) -> int: ...

    def take(self, indices: np.ndarray, random: np.random.Generator) -> Batch: ...


def take_rows(batches: Batches, indices: np.ndarray, random: np.random.Generator, rows: slice) -> Batch:
    """Some `rows` of `batches.take(indices, random)`, made alone where they can be. `random` ends as it would."""
    if isinstance(batches, PairBatches):
        return batches.take(indices[rows], random)
    if isinstance(batches, DataBatches) and batches.has_separate_rows:
        return batches.take(indices, random, rows)
    return batches.take(indices, random).part(rows, torch.device("cpu"))


def encoded(data: Dataset, spec: ModelSpec, rows: np.ndarray) -> tuple[Tensor, Tensor | None]:
    """The states of some rows on the CPU, and the labels of their conditions if they have any."""
    states = spec.space.encode(torch.from_numpy(data.take(rows)), np.random.default_rng(rows))
    if spec.condition is None or data.given is None:
        return states, None
    return states, spec.labels_of(data.given.take(rows))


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

    def __len__(self) -> int:
        return len(self.data)

    @cached_property
    def has_separate_rows(self) -> bool:
        """Whether a row of a batch can be made without the others. Transport, or a space's own draws, tie them."""
        random = np.random.default_rng(0)
        before = random.bit_generator.state
        self.spec.space.encode(torch.from_numpy(self.data.take(np.arange(1))), random)
        return self.settings.coupling != "ot" and random.bit_generator.state == before

    def take(self, indices: np.ndarray, random: np.random.Generator, rows: slice = slice(None)) -> Batch:
        count = len(indices)
        x1 = self.spec.space.encode(torch.from_numpy(self.data.take(indices[rows])), random)
        x0 = self.spec.source.draw(int(random.integers(2**63)), torch.arange(count)[rows], self.spec.space.shape)
        if self.settings.flip:
            mirrored = torch.from_numpy(random.random(count)[rows] < 0.5)
            x1[mirrored] = x1[mirrored].flip(-1)
        label = None
        if self.spec.classes and self.data.labels is not None:
            hidden = random.random(count) < self.settings.label_dropout
            label = np.where(hidden, len(self.spec.classes), self.data.labels[indices])[rows]
        if self.spec.condition and self.data.given is not None:
            shown = torch.from_numpy(random.random(count)[rows] >= self.settings.label_dropout)
            conditions = self.data.given.take(indices[rows])
            if self.settings.flip:
                conditions[mirrored.numpy()] = np.flip(conditions[mirrored.numpy()], -2)
            label = (self.spec.labels_of(conditions) * shown[:, None]).numpy()
        if self.settings.coupling == "ot":
            x0 = x0[transport_order(x0, x1, label)]
        return Batch(x0, x1, None if label is None else torch.from_numpy(label))


@dataclass(frozen=True)
class PairBatches:
    """The stored pairs of a coupling."""

    reader: PairReader

    def __len__(self) -> int:
        return len(self.reader)

    def take(self, indices: np.ndarray, random: np.random.Generator) -> Batch:
        pairs = {name: torch.from_numpy(array) for name, array in self.reader.take(indices).items()}
        return Batch(pairs["x0"], pairs["x1"], pairs.get("label"))


def transport_order(x0: Tensor, x1: Tensor, label: np.ndarray | None = None) -> Tensor:
    """The order of `x0` that brings it closest to `x1` in squared distance, within groups of rows.

    Groups never mix classes: otherwise each class would meet only the noise that lies near it. For the same reason,
    rows with conditions trade their noise only with rows whose conditions are close (Cheng and Schwing, 2025).
    """
    order, conditions = np.arange(len(x0)), None
    if label is not None and label.ndim == 2:
        conditions, label = label, label[:, -1]  # Those that are hidden form a class of their own.
    classes = [order.copy()] if label is None else [np.flatnonzero(label == value) for value in np.unique(label)]
    for members in classes:
        for group in np.array_split(members, -(-len(members) // _TRANSPORT_GROUP)):
            cost = torch.cdist(x1[group].flatten(1), x0[group].flatten(1)).square().numpy()
            if conditions is not None and len(group) > 1:
                distances = pdist(conditions[group], "sqeuclidean")
                cost[squareform(distances > _CLOSE * np.median(distances))] = np.inf
            order[group] = group[linear_sum_assignment(cost)[1]]
    return torch.from_numpy(order)
