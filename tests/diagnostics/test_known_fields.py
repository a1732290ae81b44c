import json

import numpy as np
import pytest
import torch
from scipy.stats import pearsonr, spearmanr

from dsrf.diagnostics.diagnosis import diagnose_flow
from dsrf.diagnostics.flow import Flow
from dsrf.diagnostics.plane import dipole_part
from dsrf.errors import InputError
from dsrf.ode import Euler, Project, integrate


def starts(count=400, *shape):
    return torch.randn(count, *(shape or (2,)), generator=torch.Generator().manual_seed(0))


def run(velocity, x0=None):
    return diagnose_flow(Flow(velocity), starts() if x0 is None else x0)


def funnel(t, x):
    return -torch.tanh(2 * x)


def test_a_rotation_has_no_divergence_and_is_all_transport():
    diagnosis = run(lambda t, x: torch.stack([-x[:, 1], x[:, 0]], dim=1))
    summary = diagnosis.summary()
    assert (summary["mean_abs_divergence"], summary["crossings"], summary["pearson"]) == (0, 0, None)
    # Each Euler step is a turn that also stretches area by 1 + h^2.
    np.testing.assert_allclose(diagnosis.mechanism.log_volume, 10 * np.log(1 + 0.05**2), atol=1e-4)
    np.testing.assert_allclose(diagnosis.plane.dipole, 0, atol=1e-5)
    # A unit arc's velocity differs from its chord by 1 - (2 sin(1/2))^2 in the mean square.
    assert summary["straightness"] == pytest.approx(
        (1 - 4 * np.sin(0.5) ** 2) * starts().square().mean().item(), rel=0.07
    )


@pytest.mark.parametrize("dimension", [1, 2, 5])
def test_a_linear_sink_compresses_by_its_known_rate(dimension):
    diagnosis = run(lambda t, x: -1.5 * x, starts(50, dimension))
    np.testing.assert_allclose(diagnosis.mechanism.convergence, 1.5 * dimension, rtol=1e-6)
    np.testing.assert_allclose(diagnosis.mechanism.compression, -10 * dimension * np.log(1 - 1.5 / 20), rtol=1e-4)
    summary = json.loads(json.dumps(diagnosis.summary(), allow_nan=False))
    assert summary["over_time"]["mean_divergence"] == pytest.approx([-1.5 * dimension] * 20)
    assert (summary["crossings"], summary["spearman"]) == (0, None)


def test_a_fold_crosses_on_its_own_side_only():
    def fold(t, x):  # The first step takes (a, b) to (|a|, b).
        return 40 * torch.relu(-x) * torch.tensor([1, 0]) * (t[:, None] < 0.01)

    diagnosis = run(fold)
    left = starts()[:, 0].numpy() < -0.025  # Where a forward difference of 0.05 has a negative slope.
    np.testing.assert_array_equal(diagnosis.mechanism.folded, left)
    assert diagnosis.summary()["crossings"] == left.mean()


def test_straight_paths_have_zero_straightness_even_as_they_spread():
    summary = run(lambda t, x: x / (1 + t[:, None]), starts(20, 3)).summary()
    assert summary["straightness"] < 1e-9
    assert summary["over_time"]["mean_abs_divergence"] == pytest.approx(3 / (1 + np.arange(20) / 20))


def test_convergence_predicts_compression_in_a_funnel():
    diagnosis = run(funnel)
    pair = diagnosis.mechanism.convergence, diagnosis.mechanism.compression
    assert diagnosis.mechanism.correlations() == pytest.approx((pearsonr(*pair)[0], spearmanr(*pair)[0]))
    assert diagnosis.summary()["pearson"] > 0.85


def test_a_known_helmholtz_split_is_recovered():
    y, x = np.mgrid[-4:4:81j, -4:4:81j]
    bump = np.exp(-((x - 0.5) ** 2) - 2 * y**2)[..., None]
    gradient = np.stack([-2 * (x - 0.5), -4 * y], axis=-1) * bump
    swirl_and_drift = np.stack([-y, x], axis=-1) * np.exp(-(x**2 + y**2) / 4)[..., None] + [1, -2]
    np.testing.assert_allclose(dipole_part(gradient + swirl_and_drift, 0.1), gradient, atol=0.03)


def test_taking_the_dipole_away_leaves_the_drift():
    def drift_past_a_sink(t, x):
        offset = x - torch.tensor([1.0, -0.5])
        return torch.tensor([1.0, 0.0]) - 2 * offset * torch.exp(-offset.square().sum(dim=1, keepdim=True))

    diagnosis = run(drift_past_a_sink)
    misses = [np.abs(paths[-1] - paths[0] - [1, 0]).max() for paths in diagnosis.plane.damped.values()]
    assert misses[0] > misses[1] > 0.25 > 0.04 > misses[2]
    left, right, bottom, top = diagnosis.plane.window
    divergence = diagnosis.plane.divergence[0.5]
    row, column = np.divmod(divergence.argmin(), len(divergence))
    sink = np.linspace(left, right, len(divergence))[column], np.linspace(bottom, top, len(divergence))[row]
    assert sink == pytest.approx((1, -0.5), abs=0.1)


def test_projected_paths_are_those_of_pair_generation():
    paths = run(funnel).plane.projected[0.5]
    x0 = starts()[: paths.shape[1]]
    np.testing.assert_allclose(paths[-1], integrate(funnel, x0, Euler(20), Project(0.5)).x1, atol=1e-6)
    plain = -np.tanh(2 * paths[:-1])
    bend = np.linalg.norm(20 * np.diff(paths, axis=0) - plain, axis=2) / np.linalg.norm(plain, axis=2)
    assert np.median(bend, axis=1) == pytest.approx([0.5] * 10 + [0] * 10, abs=1e-3)


def test_high_dimension_estimates_the_trace_and_says_so():
    matrix = 0.03 * starts(48, 48) - torch.eye(48)
    diagnosis = run(lambda t, x: (x.flatten(1) @ matrix).view(x.shape), starts(300, 3, 4, 4))
    summary = diagnosis.summary()
    assert summary["mean_abs_divergence"] == pytest.approx(-matrix.trace().item(), rel=0.005)
    assert diagnosis.mechanism.compression.mean() == pytest.approx(-matrix.trace().item() / 2, rel=0.005)
    assert abs(summary["pearson"]) < 0.15  # All variation is the probes' noise, which must not correlate.
    assert summary["crossings"] is None and "Hutchinson" in summary["method"]


def test_a_flow_that_blows_up_is_refused():
    with pytest.raises(InputError, match="not finite"):
        run(lambda t, x: 1e30 * x)
