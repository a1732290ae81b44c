"""Fitting a policy's codecs to its windows."""

import math
from dataclasses import replace

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dsrf.data import Dataset
from dsrf.data.episodes.windows import Windows
from dsrf.metrics.scores import pick_rows
from dsrf.models.spaces import Chunks, Frames, Observations
from dsrf.models.spaces.policy.fitting import describe_anchors, fit_chunks
from dsrf.progress import note
from dsrf.workers import split

_VALUES, _MIN_ROWS = 2**21, 256


def fit_history(given: Windows) -> Frames | Observations:
    sample = given.take(pick_rows(given, _rows_at_once(given)))
    if given.kind == Frames.name:
        return Frames.fit(sample, given.given_shape, given.shrunk_by)
    return Observations.fit(sample, given.at(0).batches(), given.step_dtype, given.quaternions)


def fit_actions(data: Dataset) -> Chunks:
    assert isinstance(data, Windows)
    histories = {name: given for name, given in data.conditions.items() if isinstance(given, Windows)}
    numbers = {name: given for name, given in histories.items() if given.kind == Observations.name}

    def take(rows: ArrayLike) -> tuple[Tensor, dict[str, Tensor]]:
        values = {name: torch.from_numpy(given.take(rows)) for name, given in numbers.items()}
        return torch.from_numpy(data.take(rows)), values

    count = _rows_at_once(data, *numbers.values())
    batches = map(take, split(range(len(data)), count))
    observed = {name: given.quaternions for name, given in numbers.items()}
    space = fit_chunks(*take(pick_rows(data, count)), batches, data.quaternions, observed, data.step_dtype == "int64")
    space = replace(space, columns=data.columns or space.columns, windows=data.settings)
    if sentence := describe_anchors(space):
        note(sentence)
    return space


def _rows_at_once(*fields: Dataset) -> int:
    return max(_MIN_ROWS, _VALUES // sum(math.prod(one.row_shape) for one in fields))
