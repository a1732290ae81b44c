"""Teaching a policy to recover. Demonstrations show only their own paths, and a closed loop leaves those."""

import numpy as np

from dsrf.models.spaces import Chunks
from dsrf.schema.inputs import Values

_RECOVERY = 0.08  # A displacement decays in the time that the fastest joint takes to cross this share of its range.
_MIN_RECOVERY_STEPS = 4


def draw_displacements(space: Chunks, share: float, count: int, random: np.random.Generator) -> np.ndarray:
    """`(count, joints)`. Most are tiny, so that precision is kept, and the largest have `share` of a range as std."""
    ranges = _ranges(space)
    return share * ranges * random.random((count, 1)) ** 2 * random.standard_normal((count, len(ranges)))


def displace(space: Chunks, chunks: np.ndarray, values: Values, moves: np.ndarray) -> None:
    """Move the observed state that the actions are relative to, and bend `chunks` from there back to their own path."""
    count = len(chunks)
    actions = chunks.reshape(count, space.dims[0], -1)
    kept = np.exp(-np.arange(1, space.dims[0] + 1) / _recovery_steps(space))
    states = {name: values[name].reshape(count, values[name].shape[1], -1) for name in space.carried}
    # Two joints may follow one column, as a gripper's fingers do.
    shifts = {(anchor.input, anchor.column): moves[:, anchor.joint, None] / anchor.gain for anchor in space.anchors}
    for (name, column), shift in shifts.items():
        states[name][..., column] += shift
    for anchor in space.anchors:
        actions[..., anchor.joint] += anchor.gain * shifts[anchor.input, anchor.column] * kept
    for rotation in space.rotations:
        if rotation.input:
            observed = states[rotation.input][..., rotation.column : rotation.column + 4]
            newest, move = observed[:, -1:].copy(), moves[:, None, rotation.joints]
            for q, offset in ((observed, move), (actions[..., rotation.joints], move * kept[:, None])):
                q += np.sign((q * newest).sum(axis=2, keepdims=True)) * offset
                q /= np.linalg.norm(q, axis=2, keepdims=True)


def _ranges(space: Chunks) -> np.ndarray:
    return np.array(space.high) - np.array(space.low)


def _recovery_steps(space: Chunks) -> float:
    joints = [anchor.joint for anchor in space.anchors]
    joints += [rotation.joint + at for rotation in space.rotations for at in (1, 2, 3)]
    # The first step's mean holds any offset between the action's units and the state's.
    moves = np.hypot(np.subtract(space.mean[-1], space.mean[0]), space.scale[-1])
    ranges, speeds = _ranges(space)[joints], moves[joints] / space.dims[0]
    crossings = ranges[speeds > 0] / speeds[speeds > 0]
    return max(_MIN_RECOVERY_STEPS, _RECOVERY * float(crossings.min()) if len(crossings) else 0)
