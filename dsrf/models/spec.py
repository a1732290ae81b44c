"""All of a model but its weights."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dsrf.errors import InputError
from dsrf.models.inputs import Input, InputBatch
from dsrf.models.networks import Network
from dsrf.models.sources import Data, Normal, Source
from dsrf.models.spaces import AnySpace, Classes, Masked, Raw
from dsrf.schema.axes import Axes, Lengths, lengths_in, resized
from dsrf.schema.inputs import LABEL, SOURCE, InputSchema, Values
from dsrf.settings import Count, Positive, added, settings
from dsrf.settings.parsing import nearest


@settings
class ModelSpec:
    """What a model is and what it can do. A model file holds it as JSON."""

    network: Network
    """The architecture's `name` and settings."""
    space: AnySpace
    """How rows map to states: images to [-1, 1], channels first; points and arrays to `(row - mean) / scale`; tables
    column by column; and a policy's chunks less their `anchors`, for each step and joint."""
    source: Source = dataclasses.field(default_factory=Normal)
    """The distribution at t = 0."""
    inputs: tuple[Input, ...] = ()
    """What the samples are given, each with its `name`, `codec` and `absence`. A class comes first."""
    distilled_steps: Count | None = None
    """A distilled model is valid at this many Euler steps only."""
    lineage: tuple[dict[str, Any], ...] = ()
    """One record for each stage that shaped the weights, oldest first."""
    guidance_baked: bool = False
    """Whether it was trained on pairs, whose classifier-free guidance is in it already."""
    is_student: bool = False
    """Whether its network was started afresh, in place of its teacher's."""
    loss_networks: tuple[str, ...] = ()
    """The feature networks that its losses used. A score on one of those would overstate its quality."""
    temperature: Positive = added(1.0)
    """The flow starts from the noise times this."""

    @property
    def classes(self) -> tuple[str, ...]:
        """The names of a conditional model's classes. The label `len(classes)` means "any class"."""
        return next((one.codec.names for one in self.inputs if isinstance(one.codec, Classes)), ())

    @property
    def conditions(self) -> tuple[Input, ...]:
        """The inputs other than the class."""
        return tuple(one for one in self.inputs if one.name != LABEL)

    @property
    def has_source(self) -> bool:
        """Whether it starts from the rows of a dataset, and not from noise."""
        return isinstance(self.source, Data)

    @property
    def needs_rows(self) -> bool:
        """Whether each sample needs a real row: its conditions, or its source."""
        return bool(self.conditions) or self.has_source

    @property
    def fed(self) -> tuple[Input, ...]:
        """All that a caller gives: any source, and the network's inputs."""
        return (Input(SOURCE, self.source.space), *self.inputs) if isinstance(self.source, Data) else self.inputs

    @property
    def schemas(self) -> tuple[InputSchema, ...]:
        return tuple(one.schema() for one in self.fed)

    @property
    def raw_inputs(self) -> dict[str, Raw]:
        """Those that an imported network takes as they are."""
        return {one.name: one.codec for one in self.inputs if isinstance(one.codec, Raw)}

    @property
    def axes(self) -> Axes:
        """The state's letters. Each is also that of some input, which gives its length."""
        return self.space.axes if isinstance(self.space, Masked) else ()

    @property
    def has_fixed_size(self) -> bool:
        """Whether it has neither masks nor free axes, as a student and refinement need."""
        return not isinstance(self.space, Masked) and not self.other_lengths

    @property
    def own_lengths(self) -> dict[str, int]:
        """The length of each free axis in the model's shapes and dummy inputs."""
        codecs = self.raw_inputs.values()
        return {letter: size for codec in codecs for letter, size in zip(codec.axes, codec.dims, strict=True) if letter}

    @property
    def other_lengths(self) -> dict[str, int]:
        """For each free axis, a length to try beside its own: a shorter one if there is room."""
        return {
            letter: size - step if size - step >= max(2, step) else size + step
            for codec in self.raw_inputs.values()
            for letter, size, step in zip(codec.axes, codec.dims, codec.multiples, strict=True)
            if letter
        }

    def lengths(self, values: Mapping[str, Any]) -> dict[str, int]:
        """The length of each free axis in a batch of inputs."""
        return lengths_in(values, {name: codec.axes for name, codec in self.raw_inputs.items()})

    def state_shape(self, values: Mapping[str, Any]) -> tuple[int, ...]:
        return resized(self.space.shape, self.axes, self.lengths(values)) if self.axes else self.space.shape

    def resized(self, lengths: Lengths) -> "ModelSpec":
        """The same model, whose shapes and dummy inputs have these lengths."""
        inputs = tuple(dataclasses.replace(one, codec=one.codec.resized(lengths)) for one in self.inputs)
        return dataclasses.replace(self, space=self.space.resized(lengths), inputs=inputs)

    @property
    def is_imported(self) -> bool:
        """Whether it is a network that was trained elsewhere, or descends from one."""
        return bool(self.lineage) and self.lineage[0]["stage"] == "import"

    @property
    def reflow_rounds(self) -> int:
        return sum(record["stage"] == "reflow" for record in self.lineage)

    def can_hide(self, name: str) -> bool:
        """Whether the model has this input, and samples well without it."""
        return any(one.name == name and one.absence == "learned" for one in self.inputs)

    def check_names(self, key: str, setting: object) -> None:
        """Refuse a setting that is a table by input, if it names one that the model lacks."""
        names = [one.name for one in self.inputs]
        if isinstance(setting, dict) and (unknown := [name for name in setting if name not in names]):
            raise InputError(f"{key}.{unknown[0]} names no input of this model. {nearest(unknown[0], names)}")

    def inputs_after_hiding(self, names: Collection[str]) -> tuple[Input, ...]:
        """The inputs after further training that hid only these. The model forgets how to do without the rest."""
        return tuple(
            dataclasses.replace(one, absence="forgotten") if self.can_hide(one.name) and one.name not in names else one
            for one in self.inputs
        )

    def tensors(self, values: Values, device: torch.device | None = None) -> dict[str, Tensor]:
        """This model's inputs among `values`, as an export takes them."""
        if absent := [one.name for one in self.inputs if one.name not in values]:
            raise InputError(f"This model takes the input '{absent[0]}', which was not given. Add it by that name.")
        return {one.name: one.tensor(values[one.name], device) for one in self.fed if one.name in values}

    def encode(self, tensors: Mapping[str, Tensor]) -> InputBatch:
        """The states of the inputs. It can be traced."""
        states = {one.name: one.codec.encode(tensors[one.name]) for one in self.fed if one.name in tensors}
        start = states.pop(SOURCE, None) if self.has_source else None
        return InputBatch(states, mask=self.space.counted(tensors), start=start)

    def batch(self, values: Values, device: torch.device | None = None) -> InputBatch:
        return self.encode(self.tensors(values, device))

    def states(self, rows: np.ndarray, values: Values, random: np.random.Generator | None = None) -> Tensor:
        """The states of real `rows`, whose inputs are among `values`."""
        carried = {name: torch.from_numpy(values[name]) for name in self.space.carried if name in values}
        return self.space.encode_with(torch.from_numpy(rows), carried, random)

    def dummy_values(self, rows: range) -> Values:
        """The default `Feed`: every class in turn, and conditions that are valid and mean nothing."""
        random = np.random.default_rng(rows.start)
        values = {one.name: one.codec.dummy_rows(random, len(rows)) for one in self.fed}
        return values | ({LABEL: (values[LABEL] + rows.start) % len(self.classes)} if self.classes else {})
