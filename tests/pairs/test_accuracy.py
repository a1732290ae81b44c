"""The pairs' error, on flows with a closed form. An untrained gated MLP is the exact flow of a Gaussian."""

import dataclasses

import numpy as np
import pytest
import torch

import dsrf
from dsrf.models.model import Model
from dsrf.models.networks import GatedMlp
from dsrf.models.spaces import Points
from dsrf.models.spec import ModelSpec
from dsrf.ode import RK45, Euler, Jitter, Midpoint
from dsrf.pairs.accuracy import SolverCheck
from dsrf.pairs.maker import PairMaker
from dsrf.pairs.settings import PairSettings
from dsrf.store.couplings import Coupling

SMALL = {"network": {"width": 8, "depth": 1}, "train.iters": 2, "train.lr": 1e-9, "distill.iters": 2, "eval.count": 40}


def gaussian(*stds):
    model = Model(ModelSpec(GatedMlp(4, 1), Points((0.0,) * len(stds), (1.0,) * len(stds))))
    model.network.std.copy_(torch.tensor(stds))
    return model.eval()


def check_of(model, tolerance):
    def maker(solver, draw):
        return PairMaker(model, PairSettings(solver, batch_size=2000), 0, noise_seed=draw)

    return SolverCheck(maker, 2000, tolerance)


def euler_error(std, steps):
    """Each step multiplies the state by a known factor, and the exact flow multiplies it by the std."""
    t = np.arange(steps) / steps
    return abs(np.prod(1 + (t * std**2 - (1 - t)) / ((t * std) ** 2 + (1 - t) ** 2) / steps) / std - 1)


@pytest.mark.parametrize("stds", [(1.0, 1.0), (1.0, 0.2), (0.5,) * 20])
def test_the_error_is_that_of_the_narrowest_value_in_its_own_std(stds):
    found = check_of(gaussian(*stds), 0.01).measure(Euler(8))
    assert found.error == pytest.approx(euler_error(min(stds), 8), rel=0.06)
    assert found.passes == 8


def test_the_cheapest_solver_within_the_tolerance_is_taken():
    assert euler_error(1, 4) > 0.25 > euler_error(1, 6)
    assert check_of(gaussian(1.0), 0.25).cheapest().solver == Euler(6)
    assert check_of(gaussian(1.0), 0.02).cheapest().solver == Midpoint(3)
    narrow = check_of(gaussian(0.005), 0.02).cheapest()
    assert isinstance(narrow.solver, RK45) and narrow.error < 0.02


@pytest.mark.parametrize("solver", [Midpoint(30), RK45(rtol=1e-5, atol=1e-5)])
def test_segments_end_on_the_exact_path(solver):
    model, settings = gaussian(0.3, 2.0), PairSettings(solver, segments=3)
    pairs = PairMaker(model, settings, 0).make(range(8)).tensors
    for t, states in zip((1 / 3, 2 / 3, 1), [*pairs["path"].unbind(1), pairs["x1"]], strict=True):
        exact = pairs["x0"] * ((t * model.network.std) ** 2 + (1 - t) ** 2).sqrt()
        torch.testing.assert_close(states, exact, atol=3e-3, rtol=0)
    with pytest.raises(dsrf.InputError, match=r"pairs\.segments=1"):
        PairMaker(model, dataclasses.replace(settings, correction=Jitter()), 0)


@pytest.fixture
def peak(tmp_path):
    """Its std is 1 over all rows, and 0.01 given the condition."""
    x, noise = np.random.default_rng(0).standard_normal((2, 2000, 2), np.float32)
    np.savez(tmp_path / "peak.npz", theta=x + 0.01 * noise, x=x)
    return {"data.path": str(tmp_path / "peak.npz"), "data.given": "x", "pairs.count": 3000, **SMALL}


def test_a_run_finds_the_solver_for_a_narrow_posterior_and_reports_its_error(peak, tmp_path, read_pairs, no_page):
    report = dsrf.run_all(run := dsrf.Run(tmp_path / "run", "cpu"), None, peak)
    (found,), pairs, base = report.pair_errors, read_pairs(run.pairs_path("reflow-1")), run.load("base").network
    assert found.solver == "rk45" and found.error < found.tolerance == 0.01
    assert len(pairs["x0"]) == 3000 and base.std.max() < 0.02
    assert Coupling.open(run.pairs_path("reflow-1")).origin["solver"]["name"] == "rk45"
    assert dsrf.run_all(run).pair_errors == (found,)


def test_a_named_solver_is_kept_with_a_warning(peak, tmp_path, messages, no_page):
    report = dsrf.run_all(run := dsrf.Run(tmp_path / "run", "cpu"), None, peak | {"pairs.solver.steps": 4})
    assert Coupling.open(run.pairs_path("reflow-1")).origin["solver"] == {"name": "midpoint", "steps": 4}
    assert any("inaccurate (midpoint-4 misses by" in text for text in messages)
    assert "Not ready to ship" in report.summary[-1] and "leave the solver to dsrf" in report.summary[-1]
