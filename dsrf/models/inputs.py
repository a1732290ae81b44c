"""A model's named inputs: how each is declared, and a batch of them on its way into a network."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from dsrf.errors import InputError
from dsrf.models.spaces import AnyCodec, Classes
from dsrf.schema.inputs import LABEL, Absence, InputSchema
from dsrf.settings import added, settings, to_record

Context = Mapping[str, Tensor]
"""What a network makes of its inputs, once for each sample. Each tensor has the batch first."""


@settings
class Input:
    """One thing that a model's samples are given: a class, or a condition."""

    name: str
    codec: AnyCodec
    absence: Absence = "never"
    known_as: str = added("")
    channels: tuple[str, ...] = added(())
    """These two are its names in the training data, as `InputSchema` describes them."""

    def schema(self) -> InputSchema:
        codec, names = self.codec, (self.known_as, self.channels)
        return InputSchema(self.name, codec.row_shape, codec.row_dtype, self.absence, to_record(codec), *names)

    def tensor(self, rows: np.ndarray, device: torch.device | None = None) -> Tensor:
        """`rows` as a dataset holds them, rounded to the dtype in which an export takes them."""
        if self.codec.row_dtype == "float64" and device and device.type == "mps":
            raise InputError(f"The input '{self.name}' needs float64, which mps lacks. Use --device cpu.")
        return torch.from_numpy(rows.astype(self.codec.row_dtype, copy=False)).to(device)


def class_input(names: Sequence[str], absence: Absence = "never") -> tuple[Input, ...]:
    """The inputs of a model that takes one of these classes. With no names, there are none."""
    return (Input(LABEL, Classes(tuple(names)), absence),) if names else ()


@dataclass(frozen=True)
class InputBatch:
    """The `states` of a batch's inputs by name. `hidden` marks the rows that are not given an input, if there are any.

    Condition dropout and classifier-free guidance both work by hiding.
    """

    states: Mapping[str, Tensor] = field(default_factory=dict)
    hidden: Mapping[str, Tensor] = field(default_factory=dict)
    context: Context = field(default_factory=dict)
    """What the network makes of the inputs, in place of their states, if that is known already."""
    mask: Tensor | None = None
    """It broadcasts to the flow's states, and is False where they are padding or are observed."""
    start: Tensor | None = None
    """The states that a flow from data to data starts from."""

    def map(self, function: Callable[[Tensor], Tensor]) -> "InputBatch":
        """The batch with `function` applied to each tensor, such as one that takes some rows or moves them."""
        parts = (self.states, self.hidden, self.context)
        states, hidden, context = ({name: function(rows) for name, rows in part.items()} for part in parts)
        mask, start = (None if rows is None else function(rows) for rows in (self.mask, self.start))
        return InputBatch(states, hidden, context, mask, start)

    def without(self, names: Iterable[str]) -> "InputBatch":
        """The batch with these inputs hidden in every row."""
        hidden = {name: self.states[name].new_ones(len(self.states[name]), dtype=torch.bool) for name in names}
        return InputBatch(self.states, {**self.hidden, **hidden}, mask=self.mask)

    def masked(self, name: str, fill: int = 0) -> Tensor:
        """An input's states, with `fill` in the hidden rows."""
        states = self.states[name]
        if name not in self.hidden:
            return states
        return states.masked_fill(self.hidden[name].view(-1, *[1] * (states.dim() - 1)), fill)

    def flagged(self, name: str, features: Tensor | None = None) -> Tensor:
        """`features` of an input, by default its states, flattened and followed by 1. Hidden rows are all 0."""
        flat = (self.states[name] if features is None else features).flatten(1)
        flat = torch.cat([flat, torch.ones_like(flat[:, :1])], dim=1)
        return flat.masked_fill(self.hidden[name][:, None], 0) if name in self.hidden else flat
