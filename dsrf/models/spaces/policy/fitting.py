"""Choosing a policy's space from its demonstrations: what each joint is relative to, its scales and its range."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
from torch import Tensor

from dsrf.models.spaces.policy.chunks import Anchor, Chunks, Rotation
from dsrf.models.spaces.policy.observations import column_range, newest_step
from dsrf.schema.rotations import mean_rotation

MARGIN = 0.05
"""How far an action may lie beyond either end of the training range, as a share of that range."""

_MIN_CORRELATION = 0.9
_SAME_UNITS = 0.1  # A gain this near to 1 is 1, so that an arm at rest stays at rest.
_MAX_LEVELS = 8  # A joint with so few values is a switch, as a gripper's command is.
_MIN_STD = 1e-3  # Of a joint's largest, for a step at which it hardly varies.

Values = Mapping[str, Tensor]


def fit_chunks(
    rows: Tensor,
    values: Values,
    batches: Iterable[tuple[Tensor, Values]],
    quaternions: tuple[int, ...],
    observed: Mapping[str, tuple[int, ...]],
    is_whole: bool = False,
) -> Chunks:
    """`rows` are some chunks, and `values` their histories of numbers. `batches` holds all of both, for the range.

    `quaternions` has the first joint of each in the chunks, and `observed` the same for each history.
    """
    actions = rows.double().numpy().reshape(*rows.shape[:2], -1)
    states = {name: newest_step(history).double().numpy() for name, history in values.items()}
    rotations = tuple(_rotation(actions, joint, states, observed) for joint in quaternions)
    turned = {rotation.joint + at for rotation in rotations for at in range(4)}
    anchors = tuple(anchor for anchor in _anchors(actions, states, observed) if anchor.joint not in turned)
    dims, joints = tuple(rows.shape[1:]), actions.shape[2]
    names = tuple(f"joint {at}" for at in range(joints))
    space = Chunks(dims, names, ((0.0,) * joints,) * dims[0], (), (), (), anchors, rotations, is_whole)

    # A quaternion's range is that of the signs which decoding gives it.
    low, high = column_range((_as_decoded(space, *batch) for batch in batches), joints)
    offsets = space.relative(rows, values).double().numpy()
    scale = np.maximum(offsets.std(axis=0), _MIN_STD * offsets.std(axis=0).max(axis=0))
    for rotation in rotations:  # The real part of a small rotation follows from the rest, and needs no precision.
        scale[:, rotation.joint] = scale[:, rotation.joints].max(axis=1)
    margin = 0 if is_whole else MARGIN * (high - low)
    return replace(
        space,
        mean=offsets.mean(axis=0).tolist(),
        scale=scale.tolist(),
        low=tuple(low - margin),
        high=tuple(high + margin),
    )


def describe_anchors(space: Chunks) -> str | None:
    """A sentence on what the actions are learned relative to, if they are."""
    joints: dict[str, list[str]] = {}
    for anchor in space.anchors:
        joints.setdefault(anchor.input, []).append(space.columns[anchor.joint])
    for rotation in (rotation for rotation in space.rotations if rotation.input):
        joints.setdefault(str(rotation.input), []).extend(space.columns[rotation.joints])
    parts = [f"{', '.join(names)} will be learned relative to the newest {name}." for name, names in joints.items()]
    return " ".join(parts) or None


def _as_decoded(space: Chunks, rows: Tensor, values: Values) -> np.ndarray:
    actions = rows.reshape(len(rows), space.dims[0], -1).clone()
    decoded = space.absolute(space.relative(rows, values), values)
    for rotation in space.rotations:
        actions[..., rotation.joints] = decoded[..., rotation.joints]
    return actions.numpy()


def _anchors(
    actions: np.ndarray, states: dict[str, np.ndarray], quaternions: Mapping[str, tuple[int, ...]]
) -> Iterator[Anchor]:
    """For each joint, the observed column that its first step follows most closely, in whatever units and order."""
    places = [
        (name, column)
        for name, state in states.items()
        for column in range(state.shape[1])
        if len(np.unique(state[:, column])) > _MAX_LEVELS and not any(0 <= column - at < 4 for at in quaternions[name])
    ]
    if not places:
        return
    columns = np.stack([states[name][:, column] for name, column in places], axis=1)
    standardised = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    for joint, chunk in enumerate(np.moveaxis(actions, 2, 0)):
        if len(np.unique(first := chunk[:, 0])) <= _MAX_LEVELS:
            continue
        correlations = (first - first.mean()) / first.std() @ standardised / len(first)
        best = int(np.abs(correlations).argmax())
        gain = math.copysign(first.std() / columns[:, best].std(), correlations[best])
        gain = round(gain) if abs(abs(gain) - 1) < _SAME_UNITS else gain
        predicts_better = (chunk - gain * columns[:, best, None]).var(axis=0).sum() < chunk.var(axis=0).sum()
        if abs(correlations[best]) > _MIN_CORRELATION and predicts_better:
            yield Anchor(joint, *places[best], gain)


def _rotation(
    actions: np.ndarray, joint: int, states: dict[str, np.ndarray], quaternions: Mapping[str, tuple[int, ...]]
) -> Rotation:
    """Relative to whichever is nearest to the chunks: their mean, or an observed quaternion."""
    chunks = actions[..., joint : joint + 4]
    mean = mean_rotation(chunks[:, 0])
    origins: dict[tuple[str | None, int], np.ndarray] = {(None, 0): mean[None]}
    origins |= {(name, at): states[name][:, at : at + 4] for name in states for at in quaternions[name]}
    name, column = max(origins, key=lambda place: np.square((chunks * origins[place][:, None]).sum(2)).mean())
    return Rotation(joint, tuple(mean), name, column)
