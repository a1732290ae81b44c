import pytest
import torch
from torch.nn.functional import scaled_dot_product_attention

from dsrf.errors import InputError
from dsrf.ode.divergence import estimate_divergence, exact_divergence


def test_the_exact_divergence_is_the_jacobian_s_trace(swirl, noise, jacobian):
    network, x, t = swirl(12), noise(4, 3, 2, 2), torch.full((4,), 0.25, dtype=torch.float64)
    v, divergence = exact_divergence(network, t, x)
    torch.testing.assert_close(v, network(t, x))
    torch.testing.assert_close(divergence, torch.stack([jacobian(network, 0.25, row).trace() for row in x]))


@pytest.mark.parametrize("probes", [1, 8])
def test_hutchinson_has_the_trace_as_its_mean_and_the_variance_of_rademacher_probes(swirl, noise, jacobian, probes):
    network, x, count = swirl(10), noise(10), 6000
    full = jacobian(network, 0.5, x)
    symmetric = (full + full.T) / 2
    variance = 2 * (symmetric.square().sum() - symmetric.diag().square().sum()) / probes
    _, estimates = estimate_divergence(network, torch.full((count,), 0.5), x.expand(count, -1), probes, seed=1)
    assert abs(estimates.mean() - full.trace()) < 3 * (variance / count).sqrt()
    assert estimates.var() / variance == pytest.approx(1, abs=0.1)


def test_fused_attention_is_differentiated(noise, jacobian):
    def velocity(t, x):
        return scaled_dot_product_attention(x, x, x)

    x = noise(1, 1, 4, 8).float()
    torch.testing.assert_close(exact_divergence(velocity, torch.zeros(1), x)[1][0], jacobian(velocity, 0, x[0]).trace())


@pytest.mark.parametrize("tracked", [False, True])
def test_a_velocity_that_ignores_x_has_no_divergence(tracked):
    drift = torch.ones(3, requires_grad=tracked)
    assert exact_divergence(lambda t, x: drift.expand_as(x), torch.zeros(2), torch.ones(2, 3))[1].tolist() == [0, 0]


def test_a_velocity_that_hides_from_autograd_is_refused_rather_than_given_zero():
    with pytest.raises(InputError, match="autograd cannot see"):
        exact_divergence(lambda t, x: x.detach().sin(), torch.zeros(2), torch.ones(2, 3))


def test_weights_made_in_inference_mode_are_refused_with_the_remedy():
    with torch.inference_mode():
        weight = torch.ones(3)
    with pytest.raises(InputError, match="outside that block"):
        exact_divergence(lambda t, x: weight * x, torch.zeros(2), torch.ones(2, 3))


def test_an_estimate_needs_a_probe():
    with pytest.raises(InputError, match="at least 1"):
        estimate_divergence(lambda t, x: x, torch.zeros(2), torch.ones(2, 3), 0)
