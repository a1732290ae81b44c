import numpy as np
import pytest

import dsrf
from dsrf.metrics.chunks import ChunkScorer, last_actions


def windows(tmp_path, actions, horizon=4):
    np.savez(
        path := tmp_path / "demos.npz", action=actions, state=actions, episode_ends=np.arange(10, len(actions) + 1, 10)
    )
    return dsrf.load_data(path, target="action", given="state", horizon=horizon)


def scores(data, rows):
    scorer = ChunkScorer(data, 0)
    return {score.metric: score.value for score in scorer.score([scorer.embed(rows)])}


def test_errors_are_in_the_robots_units_and_padding_does_not_count(tmp_path):
    data = windows(tmp_path, np.random.default_rng(0).normal(size=(100, 2)) * [100, 1])
    rows = data[:] + np.array([3, 4])
    rows[~data.valid(range(100))] = 1e6
    assert scores(data, rows.repeat(2, axis=0))["action_error"] == pytest.approx(12.5**0.5)
    np.testing.assert_allclose(ChunkScorer(data, 0).joint_errors(rows.repeat(2, axis=0)), [3, 4])


@pytest.mark.parametrize("std", [0.5, 1])
def test_the_spread_ratio_of_a_gaussian_has_its_closed_form(tmp_path, std):
    random = np.random.default_rng(0)
    data = windows(tmp_path, random.normal(size=(2000, 3)))
    ratio = scores(data, random.normal(0, std, (4000, 4, 3)))["spread_ratio"]
    assert ratio == pytest.approx((2 * std**2 / (1 + std**2)) ** 0.5, abs=0.02)


def test_a_quaternion_equals_its_negative(tmp_path):
    q = np.random.default_rng(0).normal(size=(50, 4))
    data = windows(tmp_path, q / np.linalg.norm(q, axis=1, keepdims=True))
    assert scores(data, -data[:].repeat(2, axis=0))["action_error"] == 0


def test_the_control_repeats_the_action_before_the_chunk(tmp_path):
    rows = last_actions(windows(tmp_path, np.arange(20.0)[:, None], horizon=2), 24)
    assert rows[::2, :, 0].tolist() == [[step, step] for step in (0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 10)]
