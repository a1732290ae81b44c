"""A run's data: which rows train, which are the reference, and how they map to states."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from dsrf.data import Dataset, Gmm, load_data, open_data
from dsrf.data.tabular.alignment import matched
from dsrf.data.tabular.times import day_order
from dsrf.errors import InputError
from dsrf.models.model import ModelSpec
from dsrf.models.networks import Network
from dsrf.models.networks.table_mlp import TableMlp
from dsrf.models.sources import Mixture, Normal
from dsrf.models.spaces import Array, Columns, Images, Points, Space, Table
from dsrf.models.spaces.table import fit_table
from dsrf.planning import Config, Shape
from dsrf.progress import note, reporting_to
from dsrf.schema.channels import channels_first
from dsrf.schema.conditions import describe
from dsrf.settings import to_record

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


def open_split(config: Config, space: Space, data: Dataset | None = None) -> Split | None:
    """The run's data, if it has any, as rows of a model's `space`. Pass `data` if it is open already."""
    if config.data.path is None:
        return None
    if data is None:
        data = open_data(config.data)
    return Split.of(conform(data, space), config)


def conform(data: Dataset, space: Space) -> Dataset:
    """`data` as rows of `space`, or a refusal."""
    if data.schema and isinstance(space, Table):
        return matched(data, space.schema).given_own_columns(space.given)
    data = _without_gaps(data.numbers()) if data.schema else data
    if isinstance(space, Table) or data.row_shape != space.row_shape or isinstance(space, Array) != bool(data.channels):
        wanted = "a typed table" if isinstance(space, Table) else f"states of shape {space.shape}"
        raise InputError(
            f"The model makes {wanted}, and {data.name} gives {KINDS[data.kind].state_shape(data)}, as {data.kind}. "
            "Give the data that the model was trained on, with the same --size and --columns, "
            "or train a new model in another --run folder."
        )
    return data


def require_conditions(data: Dataset | None, spec: ModelSpec) -> None:
    """Refuse data whose conditions are not those that the model takes."""
    given = None if data is None else data.given
    if spec.condition is None:
        if given is not None:
            raise InputError("This model takes no condition. Leave --given out, or train a new model.")
        return
    wanted = describe(to_record(spec.condition))
    if given is None:
        raise InputError(f"This model takes a condition: {wanted}. Give its data with --data and --given.")
    same_kind = (given.kind == "images") == isinstance(spec.condition, Images)
    same_columns = not isinstance(spec.condition, Columns) or given.schema == spec.condition.schema
    if given.row_shape != spec.condition.row_shape or not same_kind or not same_columns:
        raise InputError(
            f"This model's condition is {wanted}, and --given has {KINDS[given.kind].phrase(given)}. "
            "Give the conditions that it was trained on, or train a new model in another --run folder."
        )


def open_samples(path: str | Path, space: Space) -> Dataset:
    """Samples to score. A table's may hold its numeric columns alone, as a plain `dsrf sample` writes them."""
    if not isinstance(space, Table):
        return conform(load_data(path, kind="array" if isinstance(space, Array) else None), space)
    with reporting_to(lambda event: None):
        found = load_data(path, typed=True)
    numeric = sum(column.numeric for column in space.schema)
    if not found.schema or (found.row_shape[0] <= numeric and (numeric < len(space.schema) or not space.columns)):
        return load_data(path)
    # A few samples may not show a column's type, so the model's types are named.
    present = {column.name for column in found.schema} | {entry.what[8:-1] for entry in found.skipped}
    types = {column.name: column.type for column in space.schema if column.name in present}
    return conform(load_data(path, typed=True, types=types, day_first=day_order(space.schema)), space)


def fitted_network(network: Network, space: Space) -> Network:
    """`network` with what it needs to know of `space`."""
    if isinstance(network, TableMlp):
        return replace(network, groups=space.coder.groups if isinstance(space, Table) else ())
    return network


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
    if data.given is not None:
        if config.train.conditional:
            raise InputError("A model takes either classes or a condition. Leave out --conditional or --given.")
        if config.train.flip and data.given.kind != "images":
            raise InputError("train.flip would mirror the images and not what they are given. Set train.flip=false.")
    source = Mixture(data.toy.source_means, data.toy.variance) if isinstance(data.toy, Gmm) else Normal()
    condition = None if data.given is None else _fit_condition(data.given)
    classes = data.classes * config.train.conditional
    return ModelSpec(fitted_network(config.network, space), space, source, classes, condition=condition)


@lru_cache(1)
def _fit_condition(given: Dataset) -> Space:
    if given.schema:
        return Columns.fit(given[:], given.schema)
    if given.kind == "images":
        return _fit_images(given)
    return Array.fit((given if given.channels else _without_gaps(given)).batches(), given.channels or "first")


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
    _without_gaps(data)
    origin = data[0].astype(np.float64)  # Summing offsets from a real row keeps a constant column exactly constant.
    mean = origin + sum((batch - origin).sum(axis=0) for batch in data.batches(4096)) / len(data)
    variance = sum(np.square(batch - mean).sum(axis=0) for batch in data.batches(4096)) / len(data)
    return Points(tuple(mean), tuple(np.sqrt(variance)), data.columns)


def _without_gaps(data: Dataset) -> Dataset:
    if any(np.isnan(batch).any() for batch in data.batches(4096)):
        raise InputError(
            f"{data.name} has gaps, which a model of plain points cannot have. Leave out their rows with "
            "--set data.skip_bad=true, or train a new model with --set data.typed=true."
        )
    return data


@lru_cache(1)  # Several stages ask for it.
def _fit_table(data: Dataset) -> Table:
    names = [column.name for column in data.schema if column.numeric and data.columns]
    return fit_table(data[:], data.schema, names, data.given_columns)


@lru_cache(1)
def _fit_array(data: Dataset) -> Array:
    return Array.fit(data.batches(), data.channels or "none")


def _rows_phrase(data: Dataset) -> str:
    return f"{len(data):,} rows of {data.row_shape[0]} columns"


KINDS = {
    "images": Kind(
        _fit_images,
        preset=lambda device: "images-cpu" if device == "cpu" else "images-gpu",
        phrase=lambda data: f"{len(data):,} images of {' x '.join(map(str, data.row_shape))}",
        state_shape=lambda data: _fit_images(data).shape,
    ),
    "points": Kind(_fit_points, preset=lambda device: "points", phrase=_rows_phrase),
    "table": Kind(
        _fit_table,
        preset=lambda device: "table",
        phrase=_rows_phrase,
        # Two columns may well have a wider state, and some defaults are for the plane alone.
        state_shape=lambda data: _fit_table(data).shape if data.row_shape[0] <= 4 else data.row_shape,
    ),
    "array": Kind(
        _fit_array,
        preset=lambda device: "array" if device == "cpu" else "array-gpu",
        phrase=lambda data: f"{len(data):,} arrays of {' x '.join(map(str, data.row_shape))}",
        state_shape=lambda data: channels_first(data[:0], data.channels or "none").shape[1:],
    ),
}
"""By the name of the space, which is a dataset's `kind`."""
