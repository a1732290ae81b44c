"""Chunks of actions."""

import math
from collections.abc import Mapping
from dataclasses import field
from typing import ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from dsrf.errors import InputError
from dsrf.models.spaces.base import Space
from dsrf.models.spaces.policy.observations import newest_step
from dsrf.models.spaces.policy.quaternions import continuous, facing, left_product, unit
from dsrf.settings import Count, NonNegative, settings, tag


@settings
class Anchor:
    """The action `joint` is learned as its offset from `gain` times a `column` of an input's newest step."""

    joint: int
    input: str
    column: int
    gain: float = 1.0


@settings
class Rotation:
    """The four joints from `joint` on are a unit quaternion.

    It is learned relative to the one at `column` of an input's newest step, or with no input relative to `reference`.
    """

    joint: int
    reference: tuple[float, float, float, float]
    """The mean rotation. An observed quaternion takes the sign that is nearer to it."""
    input: str | None = None
    column: int = 0

    @property
    def joints(self) -> slice:
        return slice(self.joint, self.joint + 4)

    def origin(self, like: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        """`(n, 4)`, the same for an observed `q` and `-q`."""
        reference = like.new_tensor(self.reference)
        if self.input is None:
            return reference.expand(like.shape[0], 4)
        return facing(unit(newest_step(values[self.input])[:, self.column : self.column + 4]), reference)


@settings
class Chunks(Space):
    """float32 rows `(horizon, ...)` in the robot's units become states `(steps, joints)`.

    A state is the action, less its anchor, standardised for each step and joint. Decoding clips each joint to
    `low` and `high`, which keeps a closed loop bounded, and gives each quaternion unit length.
    """

    dims: tuple[Count, ...]
    columns: tuple[str, ...]
    """The joints' names."""
    mean: tuple[tuple[float, ...], ...]
    scale: tuple[tuple[NonNegative, ...], ...]
    low: tuple[float | None, ...]
    high: tuple[float | None, ...]
    anchors: tuple[Anchor, ...] = ()
    rotations: tuple[Rotation, ...] = ()
    is_whole: bool = False
    """Whether the actions are integers, to which decoding rounds."""
    windows: dict[str, str | int | None] = field(default_factory=dict, hash=False)
    """The data settings that cut such chunks from episodes."""
    first: int = 0
    """The step of the state at which a row starts. An imported policy predicts more steps than it hands out."""
    name: Literal["chunks"] = tag("chunks")

    mixed_precision: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.mean), math.prod(self.dims[1:]))

    @property
    def row_shape(self) -> tuple[int, ...]:
        return self.dims

    @property
    def carried(self) -> tuple[str, ...]:
        names = [anchor.input for anchor in self.anchors] + [one.input for one in self.rotations if one.input]
        return tuple(dict.fromkeys(names))

    def encode(self, rows: Tensor, random: np.random.Generator | None = None) -> Tensor:
        return self.encode_with(rows, {}, random)

    def encode_with(
        self, rows: Tensor, values: Mapping[str, Tensor], random: np.random.Generator | None = None
    ) -> Tensor:
        if self.shape[0] != self.dims[0]:
            raise InputError(
                "This imported policy predicts more steps than it hands out, so it cannot learn from real chunks. "
                "Set refine=none and pairs.real=0."
            )
        scale = rows.new_tensor(self.scale)
        return (self.relative(rows, values) - rows.new_tensor(self.mean)) / scale.where(scale > 0, math.inf)

    def relative(self, rows: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        """The states before they are standardised."""
        actions = rows.reshape(len(rows), self.dims[0], -1)
        offsets = actions - self._anchored(actions, values)
        for rotation in self.rotations:
            origin = rotation.origin(rows, values)
            offsets[..., rotation.joints] = continuous(actions[..., rotation.joints], origin) @ left_product(origin).mT
        return offsets

    def absolute(self, offsets: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        """The inverse of `relative`, but for the signs of quaternions."""
        actions = offsets + self._anchored(offsets, values)
        for rotation in self.rotations:
            turned = unit(offsets[..., rotation.joints]) @ left_product(rotation.origin(offsets, values))
            actions = _with(actions, rotation, turned)
        return actions

    def decode(self, states: Tensor) -> Tensor:
        return self.decode_with(states, {})

    def decode_with(self, states: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        offsets = states * states.new_tensor(self.scale) + states.new_tensor(self.mean)
        actions = self.absolute(offsets[:, self.first : self.first + self.dims[0]], values)
        low = states.new_tensor([-math.inf if bound is None else bound for bound in self.low])
        high = states.new_tensor([math.inf if bound is None else bound for bound in self.high])
        actions = actions.maximum(low).minimum(high)
        actions = actions.round() if self.is_whole else actions
        for rotation in self.rotations:
            actions = _with(actions, rotation, unit(actions[..., rotation.joints]))
        return actions.reshape(-1, *self.dims)

    def normalized_error(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        scale = np.max(self.scale, axis=0).reshape(self.dims[1:])
        return super().normalized_error(rows, others) / np.where(scale > 0, scale, 1)

    def _anchored(self, like: Tensor, values: Mapping[str, Tensor]) -> Tensor | float:
        """What the anchors add to each step, `(n, 1, joints)`."""
        total: Tensor | float = 0.0
        for name in dict.fromkeys(anchor.input for anchor in self.anchors):
            own = {anchor.joint: anchor for anchor in self.anchors if anchor.input == name}
            joints = range(self.shape[1])
            columns = newest_step(values[name], [own[at].column if at in own else 0 for at in joints])
            total = total + columns[:, None] * like.new_tensor([own[at].gain if at in own else 0 for at in joints])
        return total


def _with(actions: Tensor, rotation: Rotation, quaternions: Tensor) -> Tensor:
    parts = (actions[..., : rotation.joint], quaternions, actions[..., rotation.joint + 4 :])
    return torch.cat([part for part in parts if part.shape[2]], dim=2)
