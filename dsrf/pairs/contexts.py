"""The context of each row of the data, computed once. Pairs and distillation then never run a camera's encoder."""

from collections.abc import Callable

import numpy as np
import torch

from dsrf.data import Dataset
from dsrf.data.mapping import spooled
from dsrf.data.paging import copy_rows
from dsrf.models.inputs import InputBatch
from dsrf.models.model import Model
from dsrf.progress import Task
from dsrf.workers import split

Contexts = Callable[[np.ndarray], InputBatch]
"""Gives the encoded inputs of the data's rows with these numbers."""

_newest: dict[tuple[str | None, str], np.ndarray] = {}


def has_frozen_encoder(model: Model) -> bool:
    """Whether the model's encoder stops learning with the base model. Its context is then one tensor, `features`."""
    return bool(model.spec.conditions) and not model.spec.classes and hasattr(model.network, "has_frozen_encoder")


def contexts_of(model: Model, data: Dataset) -> Contexts:
    """For a stored model. The work is done at the first call, and kept for the next stage in a file with no name."""
    key = (model.sha256, data.fingerprint)

    def take(rows: np.ndarray) -> InputBatch:
        if key not in _newest:
            _newest.clear()
            _newest[key] = _encode(model, data)
        return InputBatch(context={"features": torch.from_numpy(copy_rows(_newest[key], rows))})

    return take


def dummy_contexts(model: Model) -> Contexts:
    """Stand-in contexts, for timing the work that follows the encoder."""
    features = model.context(range(1))["features"].cpu()
    return lambda rows: InputBatch(context={"features": features.repeat(len(rows), 1)})


def _encode(model: Model, data: Dataset) -> np.ndarray:
    with Task("Encoding the observations", len(data), "rows") as task:

        def features(rows: range) -> np.ndarray:
            task.advance(len(rows))
            return model.encode(data.inputs(rows))["features"].cpu().numpy()

        shape = (len(data), model.context(range(1))["features"].shape[1])
        return spooled(map(features, split(range(len(data)), model.batch_size)), shape, np.dtype(np.float32))
