"""A run's data: which rows train, which are the reference, and how they map to states."""

from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from dsrf.data import BUILT_IN, Dataset, DataSettings, Gmm, load_data, open_data
from dsrf.data.arrays import MAX_COLUMNS
from dsrf.data.given import condition_name, split_array_name
from dsrf.data.limits import check_row_size
from dsrf.data.samples import open_pictures
from dsrf.data.tabular.alignment import matched
from dsrf.data.tabular.times import day_order
from dsrf.errors import InputError
from dsrf.kinds import KINDS, fit_condition, without_missing
from dsrf.models.inputs import Input
from dsrf.models.networks import ArrayNet, GatedMlp, Lean, Network, PolicyNet
from dsrf.models.networks.table_mlp import TableMlp
from dsrf.models.sources import Data, Mixture, Normal, Source
from dsrf.models.spaces import Array, Chunks, Classes, Codec, Columns, Images, Latents, Points, Space, Table
from dsrf.models.spec import ModelSpec
from dsrf.planning.config import Config
from dsrf.progress import note, reporting_to
from dsrf.schema.inputs import CONDITION, LABEL, SOURCE

_MIN_HELD_OUT = 20


@dataclass(frozen=True)
class Split:
    training: Dataset
    held_out: Dataset | None

    @property
    def scored(self) -> Dataset:
        return self.training if self.held_out is None else self.held_out

    def with_validation(self, share: float) -> tuple["Split", "Split"]:
        """Two splits, the second with `share` of the held-out rows. If they are too few, it has the training rows."""
        if share and self.held_out is not None:
            chosen = self.held_out.held_out(share)
            if min(chosen.sum(), (~chosen).sum()) >= _MIN_HELD_OUT:
                scored, validation = (self.held_out.subset(np.flatnonzero(rows)) for rows in (~chosen, chosen))
                return Split(self.training, scored), Split(self.training, validation)
        return self, Split(self.training, None)

    @classmethod
    def of(cls, data: Dataset, holdout: float, purpose: str = "scores", keep_classes: bool = False) -> "Split":
        """With `keep_classes`, a class whose every row was drawn for the holdout trains whole."""
        if not holdout or data.toy:
            return cls(data, None)
        held_out = data.held_out(holdout)
        if keep_classes and data.labels is not None:
            held_out &= np.isin(data.labels, data.labels[~held_out])
        if held_out.sum() < _MIN_HELD_OUT:
            note(f"{data.name} has too few rows to hold any out for {purpose}, so all of them train.")
            return cls(data, None)
        return cls(data.subset(np.flatnonzero(~held_out)), data.subset(np.flatnonzero(held_out)))


def conform(data: Dataset, space: Space) -> Dataset:
    """`data` as rows of `space`, or a refusal."""
    if data.schema and isinstance(space, Table):
        return matched(data, space.schema, space.bounds).given_own_columns(space.given)
    data = without_missing(data.numbers()) if data.schema else data
    has_channels = isinstance(space, Array | Chunks)
    if isinstance(space, Table) or data.row_shape != space.row_shape or has_channels != bool(data.channels):
        wanted = "a typed table" if isinstance(space, Table) else f"states of shape {space.shape}"
        raise InputError(
            f"The model makes {wanted}, and {data.name} gives {KINDS[data.kind].state_shape(data)}, as {data.kind}. "
            "Give the data that the model was trained on, with the same --size and --columns, "
            "or train a new model in another --run folder."
        )
    return data


def open_source(settings: DataSettings, path: str, like: Dataset | None) -> Dataset:
    """The rows that a flow starts from, read as its data is and at that data's size."""
    if like and (like.schema or like.kind not in ("images", "points", "array")):
        remedy = "For a table's numbers, add --set data.typed=false" if like.schema else "Leave it out"
        raise InputError(f"--source takes images, arrays or points, and {like.name} is none of those. {remedy}.")
    file, array = split_array_name(path)
    if path not in BUILT_IN and not file.exists():
        raise InputError(f"--source names {path}, which does not exist. Check the path.")
    reading = DataSettings(str(file), settings.size, settings.max_size, settings.crop, array=array, typed=False)
    reading = replace(reading, skip_bad=settings.skip_bad, channels=settings.channels, columns=settings.columns)
    reading = replace(reading, edition=settings.edition, kind=settings.kind)
    if like and like.kind == "images" and like.row_shape[0] == like.row_shape[1]:
        reading = replace(reading, size=like.row_shape[0])
    rows = open_data(replace(reading, kind="array") if like and like.kind == "array" else reading)
    if like and (rows.kind, rows.row_shape, rows.channels) != (like.kind, like.row_shape, like.channels):
        raise InputError(
            f"--source has {rows.kind} of shape {rows.row_shape}, and the data has {like.kind} of shape "
            f"{like.row_shape}. Give two sets of one kind and shape, or for paired rows of two shapes use --given."
        )
    return Dataset(np.zeros((len(rows), 1), np.float32), rows.name, conditions={SOURCE: rows})


def with_raw_inputs(data: Dataset, conditions: Dataset, spec: ModelSpec) -> Dataset:
    """`data` as samples of an imported network, each with its own row of the `conditions`."""
    if len(data) != len(conditions):
        raise InputError(
            f"{data.name} has {len(data):,} rows, but --given has {len(conditions):,} conditions in {conditions.name}. "
            "Give one condition for each row, in the same order."
        )
    space = spec.space.resized(spec.lengths(conditions.inputs([0])))
    return replace(conform(data, space), conditions=conditions.conditions)


def require_inputs(data: Dataset | None, spec: ModelSpec) -> None:
    """Refuse data whose conditions are not those that the model takes."""
    given = data.conditions if data else {}
    if spec.has_source:
        if SOURCE not in given:
            raise InputError("This model starts from the rows of a dataset. Go on in the run that has its --source.")
        return
    if given and not spec.conditions:
        raise InputError("This model takes no condition. Leave --given out, or train a new model.")
    for one in spec.conditions:
        schema = one.schema()
        if (rows := given.get(one.name)) is None and given:
            raise InputError(
                f"This model takes a condition, '{one.name}': {schema.describe()}. --given has only "
                f"{', '.join(given)}. Add it, under that name in the data too."
            )
        if rows is None:
            needs_data = not spec.is_imported or isinstance(spec.space, Chunks)
            raise InputError(
                f"This model takes a condition, '{one.name}': {schema.describe()}. "
                f"Give {'--data and ' * needs_data}--given."
            )
        if schema.is_raw:  # It was checked as it was read.
            continue
        is_image = rows.kind in ("images", "frames")
        same_columns = not isinstance(one.codec, Columns) or rows.schema == one.codec.schema
        if rows.given_shape != schema.shape or is_image != schema.is_image or not same_columns:
            raise InputError(
                f"This model's input '{one.name}' is {schema.describe()}, and --given has {rows.kind} of shape "
                f"{rows.given_shape}. Give the conditions that it was trained on, or train a new model."
            )
    if data and spec.conditions and spec.classes and data.classes != spec.classes:
        raise InputError(f"{data.name} lacks this model's classes. Give the labelled data that it was trained on.")


def open_samples(path: str | Path, space: Space, pixel_range: tuple[float, float] | None = None) -> Dataset:
    """Samples to score. A table's may hold its numeric columns alone, as a plain `dsrf sample` writes them."""
    if isinstance(space, Images | Latents):
        return conform(open_pictures(path, pixel_range), space)
    if not isinstance(space, Table):
        is_long = isinstance(space, Points) and len(space.mean) > MAX_COLUMNS
        return conform(
            load_data(path, kind="array" if isinstance(space, Array) else "points" if is_long else None), space
        )
    with reporting_to(lambda event: None):
        found = load_data(path, typed=True)
    numeric = sum(column.numeric for column in space.schema)
    if not found.schema or (found.row_shape[0] <= numeric and (numeric < len(space.schema) or not space.columns)):
        return load_data(path)
    # A few samples may not show a column's type, so the model's types are named.
    present = {column.name for column in found.schema} | {entry.what for entry in found.skipped}
    types = {column.name: column.type for column in space.schema if {column.name, f"column '{column.name}'"} & present}
    return conform(load_data(path, typed=True, types=types, day_first=day_order(space.schema)), space)


def fitted_network(network: Network, space: Space, source: Source | None = None) -> Network:
    """`network` with what it needs to know of `space` and of where the flow starts."""
    if isinstance(source, Data) and isinstance(network, TableMlp | PolicyNet | GatedMlp):
        raise InputError(f"{network.name} is built around normal noise, so it cannot start from --source. Use another.")
    if isinstance(source, Data) and isinstance(network, Lean | ArrayNet):
        return replace(network, preconditioned=False)
    if isinstance(network, TableMlp):
        return replace(network, groups=space.coder.groups if isinstance(space, Table) else ())
    return network


def base_spec(
    data: Dataset | None, config: Config, latents: Latents | None = None, source: Data | None = None
) -> ModelSpec:
    """The spec of a new model for `data`, which may learn in `latents`, or start from the rows of a `source`."""
    if config.network is None or data is None:
        raise InputError(
            "These settings are those of an imported model, so they train none. Give that model with --model."
        )
    if config.data.revised:
        check_row_size(data.name, data.row_shape, "Give a smaller --size.")
    (space, codecs), train = _fit(data), config.train
    space = latents or space
    if train.flip and latents:
        raise InputError("train.flip cannot mirror an autoencoder's latents. Set train.flip=false.")
    if train.flip and not space.mirrorable:
        raise InputError(f"train.flip mirrors images, and {data.name} holds none. Set train.flip=false.")
    if train.flip and not all(codec.mirrorable for codec in codecs.values()):
        raise InputError("train.flip would mirror the images and not what they are given. Set train.flip=false.")
    if train.conditional and not data.classes:
        raise InputError(
            f"--conditional needs class labels, and {data.name} has none. "
            "Sort images into one subfolder a class, or put a `labels` array in the .npz."
        )
    codecs = {LABEL: Classes(data.classes), **codecs} if train.conditional else codecs
    inputs = tuple(
        Input(name, codec, "learned" if train.dropout_of(name) else "never", *_names(data, name, config))
        for name, codec in codecs.items()
    )
    if source and (inputs or latents):
        raise InputError("--source cannot be joined with classes, conditions or an autoencoder. Leave those out.")
    start = source or (Mixture(data.toy.source_means, data.toy.variance) if isinstance(data.toy, Gmm) else Normal())
    if train.noises > 1 and (train.coupling == "ot" or not isinstance(start, Normal)):
        raise InputError("train.noises draws normal noise that is independent of the rows. Set train.noises=1.")
    spec = ModelSpec(fitted_network(config.network, space, start), space, start, inputs)
    spec.check_names("train.label_dropout", train.label_dropout)
    return spec


def _names(data: Dataset, name: str, config: Config) -> tuple[str, tuple[str, ...]]:
    """What the data calls an input and its channels. A table's own columns and the classes are named in their codec."""
    if (given := data.conditions.get(name)) is None or (given.schema and data.given_columns):
        return "", ()
    return condition_name(config.data) if name == CONDITION else "", () if given.schema else given.columns


@lru_cache(1)  # Sizing asks again for each network that it tries.
def _fit(data: Dataset) -> tuple[Space, dict[str, Codec]]:
    return KINDS[data.kind].fit(data), {name: fit_condition(given) for name, given in data.conditions.items()}
