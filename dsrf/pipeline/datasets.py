"""A run's data: which rows train, which are the reference, and how they map to states."""

from dataclasses import dataclass

import numpy as np

from dsrf.data import Dataset, Gmm, open_data
from dsrf.errors import InputError
from dsrf.models.model import ModelSpec
from dsrf.models.sources import Mixture, Normal
from dsrf.models.spaces import Images, Points
from dsrf.pipeline.config import Config, Shape
from dsrf.pipeline.resolve import state_shape
from dsrf.progress import note

NOTHING_TO_TRAIN = "This run's base model was brought in, so there is none to train. Go on with `dsrf gen-pairs`."
_FEWEST_HELD_OUT = 20


@dataclass(frozen=True)
class Split:
    training: Dataset
    held_out: Dataset | None

    @classmethod
    def of(cls, data: Dataset, config: Config) -> "Split":
        count = int(len(data) * config.holdout)
        if not config.holdout or data.toy:
            return cls(data, None)
        if count < _FEWEST_HELD_OUT:
            note(f"{data.name} has too few rows to hold any out, so scores compare with the training rows.")
            return cls(data, None)
        order = np.random.default_rng(0).permutation(len(data))  # The same rows under every seed, so scores compare.
        return cls(data.subset(np.sort(order[count:])), data.subset(np.sort(order[:count])))


def open_split(config: Config, shape: Shape, data: Dataset | None = None) -> Split | None:
    """The run's data, if it has any, checked against a model's `shape`. Pass `data` if it is open already."""
    if config.data.path is None:
        return None
    if data is None:
        data = open_data(config.data)
    if state_shape(data) != shape:
        raise InputError(
            f"The model makes states of shape {shape}, and {data.name} gives {state_shape(data)}. "
            "Give the data that the model was trained on, with the same --size and --columns, "
            "or train a new model in another --run folder."
        )
    return Split.of(data, config)


def base_spec(data: Dataset, config: Config) -> ModelSpec:
    """The spec of a new model for `data`."""
    if config.network is None:
        raise InputError(NOTHING_TO_TRAIN)
    if config.train.flip and data.kind != "images":
        raise InputError(f"train.flip mirrors images, and {data.name} holds points. Set train.flip=false.")
    if config.train.conditional and not data.classes:
        raise InputError(
            f"--conditional needs class labels, and {data.name} has none. "
            "Sort images into one subfolder a class, or put a `labels` array in the .npz."
        )
    source = Mixture(data.toy.source_means, data.toy.variance) if isinstance(data.toy, Gmm) else Normal()
    return ModelSpec(config.network, _space(data), source, data.classes if config.train.conditional else ())


def _space(data: Dataset) -> Images | Points:
    if data.kind == "images":
        channels, height, width = state_shape(data)
        return Images(channels, height, width)
    if data.toy:  # The paper's figures belong to these distributions at their own scale.
        return Points((0.0, 0.0), (1.0, 1.0))
    origin = data[0].astype(np.float64)  # Summing offsets from a real row keeps a constant column exactly constant.
    mean = origin + sum((batch - origin).sum(axis=0) for batch in data.batches(4096)) / len(data)
    variance = sum(np.square(batch - mean).sum(axis=0) for batch in data.batches(4096)) / len(data)
    return Points(tuple(mean), tuple(np.sqrt(variance)), data.columns)
