"""One record says how each kind of data is fitted, scored, refined and shown; `register_kind` adds another."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch

from dsrf.data import Dataset
from dsrf.data.episodes.windows import Windows
from dsrf.data.readers import READERS, Reader
from dsrf.errors import InputError
from dsrf.kinds.policy import fit_actions, fit_history
from dsrf.metrics import Scorer, ScoreSettings
from dsrf.metrics.arrays import ArrayScorer
from dsrf.metrics.images import ImageScorer
from dsrf.metrics.layers import RESNET50, Features, image_layers, state_features
from dsrf.metrics.points import PointScorer
from dsrf.metrics.scores import MIN_ROWS
from dsrf.metrics.tabular import TableScorer
from dsrf.models.spaces import (
    CODECS,
    Array,
    Chunks,
    Codec,
    Columns,
    Images,
    Integers,
    Latents,
    Masked,
    Points,
    Space,
    Table,
)
from dsrf.models.spaces.numbers import precision_of
from dsrf.models.spaces.table import fit_table
from dsrf.report import samples
from dsrf.schema.channels import channels_first


@dataclass(frozen=True)
class Kind:
    space: type[Space]
    """Its `name` is also the `kind` of a dataset."""
    fit: Callable[[Dataset], Space]
    """Gives the space of these training rows."""
    presets: tuple[str, str]
    """The default preset on a CPU, and on an accelerator."""
    scorer: Callable[[Dataset, ScoreSettings, torch.device, int], Scorer]
    pictures: samples.Pictures
    noun: str = "rows"
    state_shape: Callable[[Dataset], tuple[int, ...]] = lambda data: data.row_shape
    """Gives enough of the states' shape to choose defaults by, without the cost of `fit`."""
    features: Callable[[Space, str | None, torch.device], Features] = state_features
    """Makes what refinement matches, from the space, a file of weights and the device."""
    feature_network: str | None = None
    """The pretrained network in those features, which scores must then avoid."""
    fit_condition: Callable[[Dataset], Codec] | None = None
    """Gives the codec of such rows as a condition, if that is not their space."""
    reader: Reader | None = None
    """The reader of a file format of its own."""

    def preset(self, device: str) -> str:
        return self.presets[device != "cpu"]

    def phrase(self, data: Dataset) -> str:
        return f"{len(data):,} {self.noun} of {' x '.join(map(str, data.row_shape))}" + " columns" * (
            self.noun == "rows"
        )


KINDS: dict[str, Kind] = {}


def register_kind(kind: Kind) -> None:
    KINDS[kind.space.name], CODECS[kind.space.name] = kind, kind.space
    READERS[:0] = [kind.reader] if kind.reader else []


def make_scorer(
    reference: Dataset, settings: ScoreSettings, device: torch.device | str = "cpu", seed: int = 0
) -> Scorer:
    """The scorer that suits `reference`. `seed` picks the directions, the resamples and a toy's fresh draws."""
    if len(reference) < MIN_ROWS:
        raise InputError(f"The reference has {len(reference)} row(s). Give at least {MIN_ROWS} to score against.")
    if reference.kind != "images" and settings.features != ScoreSettings().features:
        raise InputError(
            f"--features {settings.features} is for images, and this data is of a kind that has scores "
            "of its own. Leave --features out."
        )
    return KINDS[reference.kind].scorer(reference, settings, torch.device(device), seed)


def fit_condition(given: Dataset) -> Codec:
    # These kinds are only ever given, so they have no record.
    if given.kind == Integers.name:
        return Integers.fit(given.batches())
    if isinstance(given, Windows):
        return fit_history(given)
    return (KINDS[given.kind].fit_condition or KINDS[given.kind].fit)(given)


def without_missing(data: Dataset) -> Dataset:
    if any(np.isnan(batch).any() for batch in data.batches(4096)):
        raise InputError(
            f"{data.name} has missing values, which a model of plain points cannot have. Leave out their rows with "
            "--set data.skip_bad=true, or train a new model with --set data.typed=true."
        )
    return data


def _fit_images(data: Dataset) -> Images:
    height, width, channels = data.row_shape
    return Images(channels, height, width, file_range=data.provenance.pixel_range)


def _fit_points(data: Dataset) -> Points:
    if data.toy:  # The paper's figures belong to these distributions at their own scale.
        return Points((0.0, 0.0), (1.0, 1.0))
    without_missing(data)
    origin = data[0].astype(np.float64)  # Summing offsets from a real row keeps a constant column exactly constant.
    mean = origin + sum((batch - origin).sum(axis=0) for batch in data.batches(4096)) / len(data)
    variance = sum(np.square(batch - mean).sum(axis=0) for batch in data.batches(4096)) / len(data)
    seen = Array.fit(data.batches(), "first", data.whole) if any(data.whole) else None
    whole, precision = seen.whole if seen else (), precision_of(data[:0])
    return Points(tuple(mean), tuple(np.sqrt(variance)), data.columns, whole=whole, precision=precision)


@lru_cache(1)  # Planning asks for it too.
def _fit_table(data: Dataset) -> Table:
    names = [column.name for column in data.schema if column.numeric and data.columns]
    return fit_table(data[:], data.schema, names, data.given_columns)


for _kind in (
    Kind(
        Images,
        _fit_images,
        ("images-cpu", "images-gpu"),
        ImageScorer,
        samples.IMAGES,
        noun="images",
        state_shape=lambda data: _fit_images(data).shape,
        features=image_layers,
        feature_network=RESNET50,
    ),
    Kind(
        Points,
        _fit_points,
        ("points", "points"),
        lambda data, settings, device, seed: PointScorer(data, settings, seed),
        samples.POINTS,
        fit_condition=lambda data: Array.fit(without_missing(data).batches(), "first"),
    ),
    Kind(
        Table,
        _fit_table,
        ("table", "table"),
        lambda data, settings, device, seed: TableScorer(data, settings, seed),
        samples.TABLES,
        # Two columns may well have a wider state, and some defaults are for the plane alone.
        state_shape=lambda data: _fit_table(data).shape if data.row_shape[0] <= 4 else data.row_shape,
        fit_condition=lambda data: Columns.fit(data[:], data.schema),
    ),
    Kind(
        Array,
        lambda data: Array.fit(data.batches(), data.channels or "none", data.whole),
        ("array", "array-gpu"),
        lambda data, settings, device, seed: ArrayScorer(data, settings, seed),
        samples.ARRAYS,
        noun="arrays",
        state_shape=lambda data: channels_first(data[:0], data.channels or "none").shape[1:],
    ),
    Kind(
        Chunks,
        fit_actions,
        ("policy", "policy-gpu"),
        lambda data, settings, device, seed: ArrayScorer(data, settings, seed),
        samples.ARRAYS,
        noun="chunks",
        state_shape=lambda data: (data.row_shape[0], math.prod(data.row_shape[1:])),
    ),
):
    register_kind(_kind)
# No dataset is of these kinds: a model's space is, for data of the kind that each is made from.
register_kind(replace(KINDS[Array.name], space=Masked))
register_kind(replace(KINDS[Images.name], space=Latents, presets=("latents-cpu", "latents-gpu")))
