import copy
from functools import partial

import pytest
import torch
from torch import nn

from dsrf.errors import InputError
from dsrf.ode import RK45, Euler, Heun, Jitter, Midpoint, Project, Search, integrate

SOLVERS = [Euler(4), Midpoint(3), Heun(3), RK45()]
CORRECTIONS = [None, Project(), Search(candidates=3, probes=2), Jitter(), Search(probes=1, ranking="gradient")]
SEARCH = Search(candidates=2, probes=1, precision="fp32")


class Noisy(nn.Module):
    """An image network that is neither repeatable nor left unchanged by a pass in training mode."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(
            nn.Conv2d(2, 4, 3, padding=1), nn.BatchNorm2d(4), nn.GroupNorm(2, 4), nn.Dropout(), nn.Conv2d(4, 2, 1)
        )

    def forward(self, t, x):
        return self.layers(x)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize("correction", CORRECTIONS, ids=lambda correction: type(correction).__name__)
def test_pairs_are_the_same_however_the_job_is_split(swirl, noise, solver, correction):
    solve, x0 = partial(integrate, swirl(3), solver=solver, correction=correction, seed=5), noise(11, 3)
    whole = solve(x0)
    assert torch.equal(solve(x0).x1, whole.x1)
    torch.testing.assert_close(solve(x0, batch_size=1).x1, whole.x1)
    torch.testing.assert_close(solve(x0[4:], batch_size=3, first_row=4).x1, whole.x1[4:])
    assert torch.equal(solve(x0, seed=6).x1, whole.x1) == (correction is None)


@pytest.mark.parametrize("correction", CORRECTIONS, ids=lambda correction: type(correction).__name__)
def test_a_failed_row_leaves_the_others_alone_and_is_charged_until_it_failed(swirl, noise, correction):
    x0 = noise(9, 3)
    expected = integrate(swirl(3), x0, Euler(6), correction).x1
    x0[[1, 5]] = expected[[1, 5]] = torch.nan
    solution = integrate(swirl(3), x0, Euler(6), correction, batch_size=3)
    torch.testing.assert_close(solution.x1, expected, equal_nan=True)
    assert solution.nfe.tolist() == [6, 1, 6, 6, 6, 1, 6, 6, 6]
    assert solution.passes[1] == integrate(swirl(3), x0[:1], Euler(1), correction).passes


@pytest.mark.parametrize(
    "wrap",
    [
        lambda network: network,
        lambda network: network.forward,
        lambda network: lambda t, x: network(t, x),
        lambda network: partial(Noisy.forward, network),
    ],
    ids=["module", "method", "closure", "partial"],
)
def test_a_module_runs_in_eval_mode_and_comes_back_as_it_was(noise, wrap):
    network, x0 = Noisy(), noise(3, 2, 4, 4).float()
    network.layers[0].eval()
    before = copy.deepcopy(network)
    x1 = integrate(wrap(network), x0, Euler(2), SEARCH).x1
    assert not x1.requires_grad
    assert [module.training for module in network.modules()] == [module.training for module in before.modules()]
    assert all(weight.requires_grad and weight.grad is None for weight in network.parameters())
    torch.testing.assert_close(network.state_dict(), before.state_dict(), rtol=0, atol=0, check_stride=True)
    assert torch.equal(x1, integrate(before.eval(), x0, Euler(2), SEARCH).x1)


def test_a_module_s_mode_comes_back_after_an_error():
    network = Noisy()
    with pytest.raises(RuntimeError, match="channels"):
        integrate(network, torch.zeros(1, 3, 4, 4))
    assert network.training


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("correction", CORRECTIONS[1:3])
def test_corrections_work_where_gradients_are_off(swirl, noise, mode, correction):
    network = swirl(3)

    def solve():
        return integrate(lambda t, x, k: k * network(t, x), noise(4, 3), Euler(2), correction, labels=noise(4, 1)).x1

    with mode():
        x1 = solve()
    assert torch.equal(x1, solve())


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_x0_may_be_strided_or_tracked_and_is_left_alone(noise, solver):
    x0 = noise(5, 4, 3).requires_grad_().permute(2, 1, 0)
    x1 = integrate(lambda t, x: x, x0, solver).x1
    assert torch.equal(x0, noise(5, 4, 3).permute(2, 1, 0))
    assert torch.equal(x1, integrate(lambda t, x: x.clone(), x0.detach().contiguous(), solver).x1)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize("correction", CORRECTIONS[:3])
def test_a_constant_velocity_of_any_dtype_is_followed_and_never_written_to(solver, correction):
    drift = torch.tensor([1, 2])
    x1 = integrate(lambda t, x: drift.expand_as(x), torch.zeros(3, 2), solver, correction).x1
    torch.testing.assert_close(x1, torch.tensor([[1.0, 2.0]] * 3))
    assert drift.tolist() == [1, 2]


def test_a_velocity_may_reuse_its_output_buffer(noise):
    x0, buffer = noise(1, 3), noise(1, 3)
    reusing = integrate(lambda t, x: torch.sin(x, out=buffer), x0, RK45())
    assert torch.equal(reusing.x1, integrate(lambda t, x: x.sin(), x0, RK45()).x1)


@pytest.mark.parametrize("solver", [Euler(), RK45()])
def test_an_empty_batch_calls_nothing(solver):
    solution = integrate(None, torch.zeros(0, 3, 4, 4), solver, Search())
    assert solution.x1.shape == (0, 3, 4, 4)
    assert solution.nfe.shape == solution.ok.shape == solution.passes.shape == (0,)


def test_images_go_in_channels_last_unless_the_network_cannot_take_that(noise):
    layouts = []

    def flexible(t, x):
        layouts.append(x.is_contiguous(memory_format=torch.channels_last))
        return x.sin()

    x0 = noise(3, 2, 4, 4)
    x1 = integrate(flexible, x0, Euler(2), SEARCH).x1
    assert all(layouts)
    torch.testing.assert_close(x1, integrate(lambda t, x: x.view(len(x), -1).sin().view_as(x), x0, Euler(2), SEARCH).x1)


@pytest.mark.parametrize("solver", [Euler(2), RK45()])
def test_running_out_of_memory_halves_the_passes_and_changes_nothing(swirl, noise, solver):
    def cramped(t, x, most):
        if len(x) > most:
            raise torch.OutOfMemoryError
        return network(t, x)

    network, x0 = swirl(3), noise(5, 3)
    x1 = integrate(partial(cramped, most=5), x0, solver, Search()).x1
    torch.testing.assert_close(x1, integrate(network, x0, solver, Search()).x1)
    with pytest.raises(torch.OutOfMemoryError):
        integrate(partial(cramped, most=0), x0, solver, Search())


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"x0": [[0.0]]}, "must be a tensor"),
        ({"x0": torch.zeros(2, 2).half()}, "float32 or float64"),
        ({"x0": torch.tensor(1.0)}, "rows"),
        ({"x0": torch.zeros(2, 0)}, "values in each row"),
        ({"solver": "euler"}, "not a solver"),
        ({"correction": Search}, "not a correction"),
        ({"batch_size": 0}, "at least 1"),
        ({"first_row": 2**32 - 1}, "row numbers"),
        ({"seed": -1, "correction": Jitter()}, "seed"),
        ({"labels": torch.zeros(3)}, "one a row"),
        ({"velocity": lambda t, x: x[:, :1]}, r"returned shape \(2, 1\)"),
        ({"velocity": lambda t, x: (x,)}, "returned a tuple"),
    ],
)
def test_a_mistake_is_named(changes, complaint):
    with pytest.raises(InputError, match=complaint):
        integrate(**{"velocity": lambda t, x: x, "x0": torch.zeros(2, 2)} | changes)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize("correction", CORRECTIONS)
def test_a_gpu_makes_the_same_pairs(swirl, noise, solver, correction):
    on_cpu = integrate(swirl(40), noise(9, 40), solver, correction, batch_size=4)
    on_gpu = integrate(swirl(40).cuda(), noise(9, 40).cuda(), solver, correction, batch_size=4)
    torch.testing.assert_close(on_gpu.x1.cpu(), on_cpu.x1, rtol=0, atol=1e-4)
