import pytest
import torch
from scipy.integrate import RK45 as ScipyRK45
from torch import nn

from dsrf import kernels
from dsrf.errors import InputError
from dsrf.kernels import Stream
from dsrf.ode import RK45, Euler, Heun, Jitter, Midpoint, Project, Search, integrate, resolve_correction
from dsrf.ode.corrections import search
from dsrf.ode.corrections.base import BaseCorrection, Corrected

SEED = 11
SCORES = {"abs": abs, "convergent": lambda divergence: max(0, -divergence), "signed": lambda divergence: divergence}


def draw(distribution, row, size, stream, step, number=0):
    return distribution(SEED, torch.tensor([row]), size, stream, step, number)[0].double()


def at(velocity, t, x):
    return velocity(torch.tensor([t], dtype=x.dtype), x[None])[0].detach()


def algorithm_1(velocity, jacobian, x, t, row, step, settings):
    """The paper's search for one row, from full Jacobians."""
    d, score = len(x), SCORES[settings.objective]

    def estimate(state, candidate):
        full = jacobian(velocity, t, state)
        if d <= settings.probes:
            return full.trace() / d
        first = 0 if settings.shared_probes else candidate * settings.probes
        probes = [draw(kernels.signs, row, d, Stream.PROBE, step, first + i) for i in range(settings.probes)]
        return sum(z @ full @ z for z in probes) / len(probes) / d

    best, least = x, estimate(x, 0)
    if abs(least) <= settings.budget:
        return x
    for candidate in range(1, settings.candidates + 1):
        state = x + settings.delta * draw(kernels.normal, row, d, Stream.CANDIDATE, step, candidate)
        if score(divergence := estimate(state, candidate)) < score(least):
            best, least = state, divergence
    return best


@pytest.mark.usefixtures("either_kernels")
@pytest.mark.parametrize(
    "changes",
    [{}, {"shared_probes": True}, {"objective": "convergent"}, {"objective": "signed"}, {"budget": 0.5}, {"probes": 8}],
    ids=str,
)
def test_the_search_is_algorithm_1(swirl, noise, jacobian, changes):
    network, x0 = swirl(6), noise(5, 6)
    settings = Search(**{"delta": 0.2, "candidates": 3, "probes": 2} | changes)
    expected = []
    for row, x in enumerate(x0, start=100):
        for step in range(4):
            x = algorithm_1(network, jacobian, x, step / 4, row, step, settings) if step < 2 else x
            x = x + at(network, step / 4, x) / 4
        expected.append(x)
    x1 = integrate(network, x0, Euler(4), settings, SEED, first_row=100).x1
    torch.testing.assert_close(x1, torch.stack(expected), rtol=0, atol=1e-5)
    assert (x1 - integrate(network, x0, Euler(4)).x1).abs().max() > 0.05


@pytest.mark.parametrize("solver", [Euler(1), Midpoint(1)])
def test_the_projection_is_the_paper_s_formula_held_over_the_step(swirl, noise, jacobian, solver):
    network, x0 = swirl(2), noise(8, 2)
    for row, (x, x1) in enumerate(zip(x0, integrate(network, x0, solver, Project(0.3), SEED).x1, strict=True)):
        u = nn.functional.normalize(draw(kernels.normal, row, 2, Stream.DIRECTION, 0), dim=0)
        v, d0 = at(network, 0, x), jacobian(network, 0, x).trace()
        gradient = (jacobian(network, 0, x + 0.1 * u).trace() - d0) / 0.1 * u
        bend = -0.3 * v.norm() / gradient.norm() * d0.sign() * gradient
        slope = v if solver == Euler(1) else at(network, 0.5, x + (v + bend) / 2)
        torch.testing.assert_close(x1, x + slope + bend)


def test_the_projection_changes_nothing_where_the_divergence_is_level(noise):
    x0 = noise(9, 2)
    assert torch.equal(integrate(lambda t, x: 2 * x, x0, Euler(), Project()).x1, integrate(lambda t, x: 2 * x, x0).x1)


def test_the_projection_is_refused_for_images_before_any_work():
    with pytest.raises(InputError, match=r"'project'.*3072.*'search'"):
        integrate(None, torch.zeros(1, 3, 32, 32), Euler(), Project())


def test_the_paper_s_search_costs_81_passes_a_corrected_step(noise):
    solution = integrate(lambda t, x: x.sin(), noise(2, 9), Euler(20), Search())
    assert solution.nfe.tolist() == [20, 20]
    assert solution.passes.tolist() == [10 * 81 + 10] * 2


@pytest.mark.parametrize("solver", [Euler(4), Heun(3), RK45()])
@pytest.mark.parametrize(
    "correction",
    [None, Project(), Jitter()]
    + [Search(probes=2, budget=budget, ranking=ranking) for budget in (0, 0.7) for ranking in ("direct", "gradient")],
)
def test_passes_counts_what_the_network_really_does(swirl, noise, solver, correction):
    network, counted = swirl(3), torch.zeros(7, dtype=torch.int64)

    def velocity(t, x, rows):
        def count(gradient=None):
            counted.add_(rows.bincount(minlength=7))

        count()
        v = network(t, x)
        if v.requires_grad:
            v.register_hook(count)
        return v

    solution = integrate(velocity, noise(7, 3), solver, correction, labels=torch.arange(7), batch_size=4)
    assert solution.passes.tolist() == counted.tolist()


def test_a_row_within_the_budget_is_measured_once_and_stays():
    x0, rates = torch.ones(2, 20), torch.tensor([[0.1], [3.0]])
    solution = integrate(lambda t, x, rate: rate * x.sin(), x0, Euler(1), Search(budget=0.2), labels=rates)
    assert solution.passes.tolist() == [9, 81]
    assert (solution.x1 == x0 + rates * x0.sin()).all(dim=1).tolist() == [True, False]


def test_under_rk45_a_correction_follows_accepted_steps_only_and_renews_the_slope(swirl, noise):
    network, rejections = swirl(2), 0
    x0, tolerance = noise(6, 2), {"rtol": 1e-4, "atol": 1e-4}
    ours = integrate(network, x0, RK45(**tolerance), Jitter(delta=0.3, t_stop=0.8), SEED)
    for row, start in enumerate(x0):
        solver = ScipyRK45(lambda t, y: at(network, t, torch.tensor(y)).numpy(), 0, start.numpy(), 1, **tolerance)
        steps = 0
        while solver.status == "running":
            before = solver.nfev
            solver.step()
            steps, rejections = steps + 1, rejections + (solver.nfev - before > 6)
            if solver.t < 0.8:
                solver.y = solver.y + 0.3 * draw(kernels.normal, row, 2, Stream.CANDIDATE, steps, 1).numpy()
                solver.f = solver.fun(solver.t, solver.y)
        assert ours.passes[row] == solver.nfev
        assert ours.x1[row].tolist() == pytest.approx(solver.y, abs=1e-9)
    assert rejections


def test_a_bend_outlasts_a_rejected_step_and_ends_with_an_accepted_one():
    class Push(BaseCorrection):
        """Adds 1 to the second coordinate's velocity, after the first accepted step alone."""

        t_stop = 1.0

        def apply(self, field, due):
            starts.append(due.t.item())
            bend = torch.tensor([[0.0, len(starts) == 1]], dtype=torch.float64)
            return Corrected(due.x, field(due.t, due.x, due.index), 1, bend)

    def velocity(t, x):
        calls.append((len(starts), t.item()))
        return torch.stack([1 + (len(starts) == 1) * 500 * (300 * t).sin(), 0 * t], dim=1)

    starts, calls = [], []
    x1 = integrate(velocity, torch.ones(1, 2, dtype=torch.float64), RK45(), Push()).x1
    assert sum(corrections == 1 for corrections, _ in calls) > 7, "the bent step was not rejected"
    assert x1[0, 1].item() == pytest.approx(1 + starts[1] - starts[0])


def test_bf16_is_chosen_only_for_images_on_hardware_that_has_it(monkeypatch):
    cpu, image = torch.device("cpu"), (3, 8, 8)
    monkeypatch.setattr(search, "has_bf16", lambda device: True)
    assert resolve_correction(Search(), cpu, image).precision == "bf16"
    assert resolve_correction(Search(), cpu, (64,)).precision == "fp32"
    monkeypatch.setattr(search, "has_bf16", lambda device: False)
    assert resolve_correction(Search(), cpu, image).precision == "fp32"
    with pytest.raises(InputError, match="emulate"):
        resolve_correction(Search(precision="bf16"), cpu, image)


def test_bf16_ranks_nearly_as_fp32_does_and_the_step_stays_in_fp32(monkeypatch, swirl, noise):
    monkeypatch.setattr(search, "has_bf16", lambda device: True)
    network, x0, dtypes = swirl(16).float(), noise(300, 1, 4, 4).float(), set()
    network.register_forward_hook(lambda module, arguments, v: dtypes.add(v.dtype))
    half, full = (
        integrate(network, x0, Euler(1), Search(probes=1, shared_probes=True, precision=precision))
        for precision in ("bf16", "fp32")
    )
    assert dtypes == {torch.bfloat16, torch.float32}
    assert ((half.x1 - full.x1).flatten(1).abs().amax(dim=1) < 1e-5).float().mean() > 0.85
    assert torch.equal(half.passes, full.passes + 1)
