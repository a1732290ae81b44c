"""Ranking a search's candidates by the gradient of the estimate."""

from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.autograd.function import once_differentiable

from dsrf import kernels
from dsrf.errors import InputError
from dsrf.models.networks import Mlp, Ncsnpp
from dsrf.ode import RK45, Euler, Search, integrate
from dsrf.ode.corrections import search
from dsrf.ode.divergence import linearised_form
from dsrf.ode.field import Field

GRADIENT = Search(probes=1, shared_probes=True, precision="fp32", ranking="gradient")


def agreement(velocity, x0, settings):
    """The share of rows that step from the candidate that the same probes pick when they are taken at each."""
    direct = replace(settings, ranking="direct", precision="fp32")
    ours, theirs = (integrate(velocity, x0, Euler(1), each).x1 for each in (settings, direct))
    return ((ours - theirs).flatten(1).abs().amax(dim=1) < 1e-4).float().mean()


def test_the_gradient_is_that_of_the_full_jacobian(swirl, noise):
    network, x, t, rows = swirl(6), noise(4, 6), torch.zeros(4).double(), torch.arange(4)
    z = kernels.signs(0, rows, 6, kernels.Stream.PROBE).double()

    def form(state, probe):
        return probe @ torch.func.jacrev(lambda y: network(t[:1], y[None])[0])(state) @ probe

    gradient, value = torch.vmap(torch.func.grad_and_value(form))(x, z)
    found = linearised_form(Field(network, x), t, x, rows, z)
    torch.testing.assert_close(found, (network(t, x), value, gradient), rtol=2e-3, atol=5e-3)


@pytest.mark.usefixtures("either_kernels")
@pytest.mark.parametrize("solver", [Euler(4), RK45()], ids=["euler", "rk45"])
@pytest.mark.parametrize(
    "changes",
    [{}, {"objective": "convergent"}, {"objective": "signed"}, {"budget": 0.1}, {"probes": 3}, {"probes": 8}],
    ids=str,
)
def test_where_the_divergence_is_linear_both_rankings_take_the_same_path(noise, solver, changes):
    mixing = noise(7, 6)[1:] / 4

    def quadratic(t, x):
        return (x @ mixing) * (x @ mixing.T) / 2

    x0, settings = noise(20, 6), replace(GRADIENT, **changes)
    x1 = integrate(quadratic, x0, solver, settings).x1
    torch.testing.assert_close(x1, integrate(quadratic, x0, solver, replace(settings, ranking="direct")).x1)
    assert (x1 - integrate(quadratic, x0, solver).x1).abs().max() > 0.05


@pytest.mark.parametrize("precision", ["fp32", "bf16"])
def test_a_u_net_with_fused_attention_mostly_gets_the_shared_probe_s_winner(monkeypatch, noise, precision):
    monkeypatch.setattr(search, "has_bf16", lambda device: True)
    torch.manual_seed(0)
    network = Ncsnpp(width=16, multipliers=(1,), blocks=1, attention=(4,)).build((1, 4, 4))
    for weight in network.parameters():
        weight.data.add_(torch.randn_like(weight) / 20)
    assert agreement(network, noise(40, 1, 4, 4).float(), replace(GRADIENT, precision=precision)) > 0.7


def test_a_step_costs_five_passes_for_any_number_of_candidates(swirl, noise):
    for candidates in (1, 200):
        assert integrate(swirl(6), noise(1, 6), Euler(1), replace(GRADIENT, candidates=candidates)).passes == 5


def test_a_kernel_with_only_a_first_derivative_will_do(noise):
    class Sine(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return x.sin()

        @staticmethod
        @once_differentiable
        def backward(context, gradient):
            return gradient * context.saved_tensors[0].cos()

    assert agreement(lambda t, x: Sine.apply(x), noise(100, 6), GRADIENT) > 0.9


@pytest.mark.parametrize(
    "activation",
    [nn.ReLU(inplace=True), nn.LeakyReLU(), nn.PReLU(), nn.ReLU6(), nn.RReLU(), nn.Threshold(0, 0)],
    ids=str,
)
def test_a_piecewise_linear_activation_is_refused_even_among_smooth_layers(activation):
    layers = nn.Sequential(nn.Linear(6, 8), nn.LayerNorm(8), activation, nn.Linear(8, 6))
    with pytest.raises(InputError, match=r"ReLU.*--ranking direct"):
        integrate(lambda t, x: layers(x), torch.ones(2, 6), Euler(1), GRADIENT)


def test_the_paper_s_perceptron_is_refused():
    with pytest.raises(InputError, match="--ranking direct"):
        integrate(Mlp(width=8).build((2,)), torch.ones(2, 2), Euler(1), GRADIENT)


def test_a_relu_that_sees_only_the_time_is_no_obstacle(noise):
    scale = nn.Parameter(torch.ones(6))
    assert agreement(lambda t, x: (scale + t[:, None]).relu() * x.sin(), noise(100, 6), GRADIENT) > 0.9


def test_a_row_stays_if_its_winner_lies_where_the_velocity_is_not_finite():
    def walled(t, x):
        return (-x.square()).where(x < 1.02, torch.nan)

    solution = integrate(walled, torch.ones(30, 1), Euler(1), replace(GRADIENT, objective="signed", delta=1.0))
    assert solution.ok.all()
    assert solution.x1.abs().median() < 1e-3
