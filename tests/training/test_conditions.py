import dataclasses

import numpy as np
import pytest
import torch
from torch.nn.functional import normalize
from torch.testing import assert_close

from dsrf.data import Dataset
from dsrf.models.inputs import Input, InputBatch, class_input
from dsrf.models.networks import Mlp
from dsrf.models.spaces import Array
from dsrf.models.spec import ModelSpec
from dsrf.training.flow.batches import DataBatches, transport_order
from dsrf.training.refine.class_probe import ClassProbe
from dsrf.training.refine.comparisons import Comparison, Group
from dsrf.training.refine.critic import Critic
from dsrf.training.refine.mmd import FeatureMatch
from dsrf.training.refine.terms import Samples, energy_term, mmd_term
from dsrf.training.settings import BaseSettings


def test_the_energy_terms_gradient_is_the_closed_form():
    torch.manual_seed(0)
    states, real = torch.randn(7, 5, requires_grad=True), torch.randn(4, 5)
    x, other, y = states[:3], states[4:], real[:3]
    apart, twinless = normalize(x - other), torch.zeros(1, 5)
    expected = torch.cat([normalize(x - y) - apart, twinless, normalize(other - y) + apart]) / (2 * 3 * 5**0.5)
    score = energy_term(Samples(0, [], states, Comparison([], partners=real)))
    assert_close(torch.autograd.grad(score, states)[0], expected)


def test_the_energy_term_has_a_gradient_where_samples_coincide():
    states = torch.ones(4, 3, requires_grad=True)
    score = energy_term(Samples(0, [], states, Comparison([], partners=torch.ones(2, 3))))
    assert torch.equal(torch.autograd.grad(score, states)[0], torch.zeros(4, 3))


def test_transport_shortens_paths_without_tying_the_noise_to_the_condition():
    torch.manual_seed(0)
    given, x0 = torch.randn(1024, 1), torch.randn(1024, 1)
    x1, inputs = given + torch.randn(1024, 1), InputBatch({"condition": given})
    blind, aware = x0[transport_order(x0, x1, InputBatch())], x0[transport_order(x0, x1, inputs)]
    assert np.corrcoef(blind[:, 0], given[:, 0])[0, 1] > 0.6 > 0.1 > abs(np.corrcoef(aware[:, 0], given[:, 0])[0, 1])
    assert (aware - x1).square().mean() < 0.85 * (x0 - x1).square().mean()


def test_the_class_probe_moves_only_samples_of_the_wrong_class_and_towards_their_own():
    labels = np.array([0] * 170 + [1] * 10 + [2] * 20)  # The last are a teacher's samples of "any class".
    real = torch.randn(200, 2, generator=torch.Generator().manual_seed(0)) / 4
    real[:, 0] += torch.from_numpy(4.0 * labels)
    samples = torch.tensor([[0.0, 0], [0, 0], [4, 0], [4, 0], [4, 0]], requires_grad=True)
    comparison = Comparison([], InputBatch({"label": torch.tensor([0, 1, 0, 1, 2])}))
    loss = ClassProbe(real.split(1, dim=1), labels, 2)(Samples(0, samples.split(1, dim=1), samples, comparison))
    (along,) = torch.autograd.grad(loss, samples)
    assert (-along[:, 0]).sign().tolist() == [0, 1, -1, 0, 0]


@pytest.mark.parametrize(
    ("dropout", "rates"),
    [(0.2, [0.2, 0.2, 0.2]), ({"a": 0.5, "label": 0.3}, [0.3, 0.5, 0.1]), ({"b": 0}, [0.1, 0.1, 0])],
)
def test_each_input_is_hidden_at_its_own_rate_and_half_of_the_rows_hide_them_together(dropout, rates):
    count, vector = 20_000, Array.unscaled((2,))
    rows = Dataset.from_array(np.zeros((count, 2), np.float32), labels=np.zeros(count, int), classes=["only"])
    spec = ModelSpec(Mlp(), vector, inputs=(*class_input(["only"]), Input("a", vector), Input("b", vector)))
    data = dataclasses.replace(rows, conditions={"a": rows, "b": rows})
    batch = DataBatches(data, spec, BaseSettings(label_dropout=dropout)).take(
        np.arange(count), np.random.default_rng(0)
    )
    hidden = np.stack([batch.inputs.hidden[name] for name in ("label", "a", "b")])
    assert hidden.mean(axis=1) == pytest.approx(rates, rel=0.07)
    assert hidden.all(axis=0).mean() == pytest.approx((min(rates) + np.prod(rates)) / 2, rel=0.1)


def slopes(loss, features, step=0.004):
    """Central differences of `loss(features)` in each value of each set."""
    found = [torch.zeros_like(part) for part in features]
    for at, part in enumerate(features):
        for index in np.ndindex(part.shape):
            nudged = [part.detach().clone() for part in features]
            nudged[at][index] += step
            above = loss(nudged).item()
            nudged[at][index] -= 2 * step
            found[at][index] = (above - loss(nudged).item()) / (2 * step)
    return found


@pytest.fixture
def matched():
    """Two sets of features, and two groups of samples that each have their own class and real rows."""
    torch.manual_seed(0)
    matches = [FeatureMatch(torch.randn(30, size)) for size in (2, 3)]
    groups = [Group(slice(0, 3), torch.arange(10)), Group(slice(3, 7), torch.arange(10, 30))]
    comparison = Comparison(groups, InputBatch({"label": torch.tensor([0, 0, 0, 1, 1, 1, 1])}))
    features = [torch.randn(7, size, requires_grad=True) for size in (2, 3)]
    return matches, features, lambda features: Samples(0, features, torch.zeros(7, 0), comparison)


def test_the_mmd_terms_gradient_matches_finite_differences(matched):
    matches, features, samples = matched
    term = mmd_term(matches)
    expected = slopes(lambda features: term(samples(features)), features)
    assert_close(list(torch.autograd.grad(term(samples(features)), features)), expected, atol=1e-3, rtol=0.01)


def test_the_critics_gradient_is_that_of_the_generators_loss_alone(matched, monkeypatch):
    matches, features, samples = matched
    critic = Critic(matches, class_input("ab"), seed=0)
    gradients = torch.autograd.grad(critic(samples(features)), features)
    monkeypatch.setattr(critic, "update", lambda step, loss: loss)
    expected = slopes(lambda features: critic(samples(features)), features)
    assert min(gradient.abs().max() for gradient in gradients) > 1e-3
    assert_close(list(gradients), expected, atol=2e-5, rtol=0.01)


def test_the_class_probes_gradient_matches_finite_differences(matched):
    _, features, samples = matched
    labels = np.arange(100) % 2
    probe = ClassProbe([torch.randn(100, size) + torch.from_numpy(labels)[:, None] for size in (2, 3)], labels, 2)
    gradients = torch.autograd.grad(probe(samples(features)), features)
    assert min(gradient.abs().max() for gradient in gradients) > 1e-3
    assert_close(list(gradients), slopes(lambda features: probe(samples(features)), features), atol=1e-5, rtol=0.01)
