"""A run's data: which rows train, which are the reference, and how they map to states."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dsrf.data import Dataset, Gmm, open_data
from dsrf.errors import InputError
from dsrf.models.model import ModelSpec
from dsrf.models.sources import Mixture, Normal
from dsrf.models.spaces import Images, Points, Space
from dsrf.pipeline.config import Config, Shape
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


def open_split(config: Config, space: Space | Shape, data: Dataset | None = None) -> Split | None:
    """The run's data, if it has any, as rows of a model's `space`. Pass `data` if it is open already."""
    if config.data.path is None:
        return None
    if data is None:
        data = open_data(config.data)
    return Split.of(conform(data, space), config)


def conform(data: Dataset, space: Space | Shape) -> Dataset:
    """`data` as rows of `space`, or a refusal."""
    shape, given = (space.shape if isinstance(space, Space) else space), KINDS[data.kind].state_shape(data)
    if given != shape:
        raise InputError(
            f"The model makes states of shape {shape}, and {data.name} gives {given}. "
            "Give the data that the model was trained on, with the same --size and --columns, "
            "or train a new model in another --run folder."
        )
    return data


def base_spec(data: Dataset, config: Config) -> ModelSpec:
    """The spec of a new model for `data`."""
    if config.network is None:
        raise InputError(NOTHING_TO_TRAIN)
    space = KINDS[data.kind].fit(data)
    if config.train.flip and not space.mirrorable:
        raise InputError(f"train.flip mirrors images, and {data.name} holds none. Set train.flip=false.")
    if config.train.conditional and not data.classes:
        raise InputError(
            f"--conditional needs class labels, and {data.name} has none. "
            "Sort images into one subfolder a class, or put a `labels` array in the .npz."
        )
    source = Mixture(data.toy.source_means, data.toy.variance) if isinstance(data.toy, Gmm) else Normal()
    return ModelSpec(config.network, space, source, data.classes if config.train.conditional else ())


@dataclass(frozen=True)
class Kind:
    """What the pipeline needs to know of one space."""

    fit: Callable[[Dataset], Space]
    """The space of these training rows."""
    preset: Callable[[str], str]
    """The default preset on a type of device, such as "cpu"."""
    phrase: Callable[[Dataset], str]
    """Such as "1,000 rows of 4 columns"."""
    state_shape: Callable[[Dataset], Shape] = lambda data: data.row_shape
    """Enough of the states' shape to choose defaults by, without the cost of `fit`."""


def _fit_images(data: Dataset) -> Images:
    height, width, channels = data.row_shape
    return Images(channels, height, width)


def _fit_points(data: Dataset) -> Points:
    if data.toy:  # The paper's figures belong to these distributions at their own scale.
        return Points((0.0, 0.0), (1.0, 1.0))
    origin = data[0].astype(np.float64)  # Summing offsets from a real row keeps a constant column exactly constant.
    mean = origin + sum((batch - origin).sum(axis=0) for batch in data.batches(4096)) / len(data)
    variance = sum(np.square(batch - mean).sum(axis=0) for batch in data.batches(4096)) / len(data)
    return Points(tuple(mean), tuple(np.sqrt(variance)), data.columns)


KINDS = {
    "images": Kind(
        _fit_images,
        preset=lambda device: "images-cpu" if device == "cpu" else "images-gpu",
        phrase=lambda data: f"{len(data):,} images of {' x '.join(map(str, data.row_shape))}",
        state_shape=lambda data: _fit_images(data).shape,
    ),
    "points": Kind(
        _fit_points,
        preset=lambda device: "table",
        phrase=lambda data: f"{len(data):,} rows of {data.row_shape[0]} columns",
    ),
}
"""By the name of the space, which is a dataset's `kind`."""
