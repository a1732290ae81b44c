"""A policy's codecs: relative actions, bounds and quaternions."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from dsrf.models.spaces import Frames, Observations
from dsrf.models.spaces.policy.fitting import fit_chunks
from dsrf.schema.rotations import find_quaternions
from dsrf.training.flow.displacement import displace, draw_displacements


def fitted(chunks, **histories):
    rows, values = torch.tensor(chunks).float(), {name: torch.tensor(one).float() for name, one in histories.items()}
    observed = {name: find_quaternions(one[:, -1]) for name, one in histories.items()}
    return fit_chunks(rows, values, [(rows, values)], find_quaternions(chunks[:, 0]), observed), rows, values


def poses(seed, scalar_first=False, count=300):
    """Short, smooth paths `(count, 6, 7)` from anywhere. Each quaternion has either sign."""
    random = np.random.default_rng(seed)
    time = np.arange(6)[:, None]
    positions = random.normal(size=(count, 1, 3)) + time * random.normal(0, 0.02, (count, 1, 3))
    start, speed = Rotation.from_quat(random.normal(size=(count, 4))), random.normal(0, 0.05, (count, 3))
    quaternions = np.stack([(start * Rotation.from_rotvec(step * speed)).as_quat() for step in range(6)], axis=1)
    quaternions = np.roll(quaternions, scalar_first, axis=2) * random.choice([-1, 1], (count, 6, 1))
    return np.concatenate([positions, quaternions], axis=2)


def test_an_action_is_anchored_to_its_state_in_any_units_and_order():
    random = np.random.default_rng(0)
    state = random.normal(size=(500, 1, 4)) * [1, 10, 100, 1]
    moves = random.normal(0, 0.02, (500, 5, 4)).cumsum(axis=1)
    chunks = np.stack([state[..., 2] / -1000 + 7 + moves[..., 0] / 10, state[..., 0] + moves[..., 1], moves[..., 2]], 2)
    chunks = np.concatenate([chunks, np.sign(state[..., 3:]).repeat(5, 1), np.full((500, 5, 1), 0.3)], axis=2)
    space, rows, values = fitted(chunks, arm=state)
    assert [(one.joint, one.input, one.column) for one in space.anchors] == [(0, "arm", 2), (1, "arm", 0)]
    assert [one.gain for one in space.anchors] == [pytest.approx(-1e-3, rel=0.01), 1]
    states = space.encode_with(rows, values)
    np.testing.assert_allclose(states[..., :4].std(dim=0), 1, atol=0.01)
    np.testing.assert_allclose(space.decode_with(states, values), rows, atol=1e-5)
    assert (space.decode_with(states + 3, values)[..., 4] == np.float32(0.3)).all()


@given(st.integers(0, 99), st.booleans())
def test_a_pose_comes_back_as_the_same_rotation_whatever_its_signs(seed, scalar_first):
    path = poses(seed, scalar_first)
    space, rows, values = fitted(path[:, 2:], pose=path[:, :2])
    assert [(one.joint, one.input, one.column) for one in space.rotations] == [(3, "pose", 3)]
    assert np.max(np.array(space.scale)[:, 3:]) < 0.2  # Only the small turn is left to learn.
    states, flipped = space.encode_with(rows, values), {"pose": values["pose"] * torch.tensor([1] * 3 + [-1] * 4)}
    decoded = space.decode_with(states, values)
    assert torch.equal(space.decode_with(states, flipped), decoded)
    ours, theirs = (Rotation.from_quat(one[..., 3:].reshape(-1, 4)) for one in (decoded.numpy(), path[:, 2:]))
    assert (ours * theirs.inv()).magnitude().max() < 1e-3
    codec = Observations.fit(values["pose"].numpy(), [values["pose"].numpy()], "float32", (3,))
    assert torch.equal(codec.encode(values["pose"]), codec.encode(flipped["pose"]))


@given(st.floats(1, 1e6), st.booleans())
def test_any_state_decodes_within_the_range_and_to_unit_length(size, is_observed):
    path = poses(0)
    space, rows, values = fitted(path[:, 2:], pose=path[:, :2, : 7 if is_observed else 3])
    states = size * torch.randn(len(rows), *space.shape, generator=torch.Generator().manual_seed(0))
    decoded = space.decode_with(states, {"pose": size * values["pose"]}).numpy()
    low, high = path[:, 2:, :3].min(axis=(0, 1)), path[:, 2:, :3].max(axis=(0, 1))
    assert (np.abs(decoded[..., :3] - (low + high) / 2) <= 0.5501 * (high - low)).all()
    np.testing.assert_allclose(np.linalg.norm(decoded[..., 3:], axis=2), 1, atol=1e-5)


def test_quaternions_are_told_from_their_lookalikes():
    random = np.random.default_rng(0)
    q, zeros, angles = (
        Rotation.from_quat(random.normal(size=(50, 4))).as_quat(),
        np.zeros((50, 1)),
        random.normal(size=(50, 2)),
    )
    assert find_quaternions(np.hstack([zeros, q.round(4), angles, q, zeros])) == (1, 7)
    assert find_quaternions(np.eye(4)[random.integers(4, size=50)]) == ()
    assert find_quaternions(np.hstack([np.sin(angles), np.cos(angles)])) == ()
    assert find_quaternions(np.hstack([zeros, zeros, zeros, np.sign(angles[:, :1])])) == ()  # A gripper.
    for turn, expected in ((np.linspace(-3, 3, 50)[:, None], ()), (np.linspace(-1, 1, 50)[:, None], (0,))):
        assert find_quaternions(np.hstack([zeros, np.sin(turn), np.cos(turn), zeros])) == expected


def test_a_constant_observation_has_no_effect_and_an_id_is_a_one_hot():
    random = np.random.default_rng(0)
    steps = np.stack(
        [random.normal(size=(99, 2)), np.full((99, 2), 0.1), random.integers(5, size=(99, 2))], 2, dtype="f"
    )
    codec, moved = Observations.fit(steps, [steps], "float32"), steps + np.float32([0, 5, 0])
    states = codec.encode(torch.from_numpy(steps))
    assert torch.equal(codec.encode(torch.from_numpy(moved)), states) and states.shape[1:] == codec.shape
    np.testing.assert_array_equal(states[:, -5:], np.eye(5)[steps[:, -1, 2].astype(int)])


def test_frames_are_encoded_alike_at_the_cameras_size_and_the_datasets():
    codec = Frames((2, 9, 13, 3), (0.5,) * 3, (0.5,) * 3, factor=2)
    frames = codec.dummy_rows(np.random.default_rng(0), 4)
    small = frames[:, :, :8, :12].reshape(4, 2, 4, 2, 6, 2, 3).mean(axis=(3, 5))
    torch.testing.assert_close(codec.encode(torch.from_numpy(frames)), codec.encode(torch.from_numpy(small)))


def test_a_displaced_chunk_leads_from_the_moved_state_back_to_its_path():
    path = poses(0)
    chunks = np.concatenate([path[:, 2:], 1000 * path[:, 2:, :1]], axis=2)  # Two joints follow one column.
    space, rows, values = fitted(chunks, pose=path[:, :2])
    moved, observed = rows.numpy().copy(), values["pose"].numpy().copy()
    displace(space, moved, {"pose": observed}, draw_displacements(space, 0.03, len(moved), np.random.default_rng(0)))
    np.testing.assert_allclose(np.diff(observed[..., :3], axis=1), np.diff(path[:, :2, :3], axis=1), atol=1e-5)
    np.testing.assert_allclose(moved[..., 7], 1000 * moved[..., 0], atol=5)
    np.testing.assert_allclose(np.linalg.norm(moved[..., 3:7], axis=2), 1, atol=1e-5)
    gaps = np.concatenate([observed[:, 1:], moved[..., :7]], axis=1) - path[:, 1:]
    for part in (gaps[..., :3], gaps[..., 3:]):
        sizes = np.linalg.norm(part, axis=2).mean(axis=0)
        assert (np.diff(sizes) < 0).all() and sizes[1] > 0.7 * sizes[0]
