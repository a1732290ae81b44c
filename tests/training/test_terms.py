"""What each of the later losses does to samples that are free to move."""

import numpy as np
import pytest
import torch

from dsrf.metrics.layers import _Moments, image_layers
from dsrf.models.networks import Mlp
from dsrf.models.spaces import Images, Points
from dsrf.models.spec import ModelSpec
from dsrf.training.flow.batches import Batch
from dsrf.training.flow.loss import FlowLoss
from dsrf.training.muon import Muon, orthogonalise
from dsrf.training.refine.comparisons import Comparison
from dsrf.training.refine.critic import Critic
from dsrf.training.refine.objective import Targets, objective_for
from dsrf.training.refine.terms import Samples, source_term
from dsrf.training.settings import DistillSettings, RefineSettings


def strays_left(adversarial):
    """The share of samples that end far from the data. A quarter start there, beyond the reach of the MMD's kernels."""
    torch.manual_seed(0)
    spec, real = ModelSpec(Mlp(), Points((0.0, 0.0), (1.0, 1.0))), torch.randn(256, 2)
    objective = objective_for(spec, RefineSettings(adversarial=adversarial), None, Targets([real], None), seed=0)
    x, random = torch.randn(64, 2), np.random.default_rng(0)
    x[:16] += 5
    for step in range(200):
        samples = Samples(step, [x.requires_grad_()], x, objective.compare(len(x), random))
        (gradient,) = torch.autograd.grad(sum(term(samples) for term in objective.terms), x)
        x = (x - 60 * (1 - step / 200) * gradient).detach()
    return (x.norm(dim=1) > 4).float().mean()


def test_the_critic_brings_back_the_strays_that_the_mmd_leaves_unless_its_sign_is_flipped(monkeypatch):
    assert strays_left(adversarial=0) > 0.2 and strays_left(adversarial=0.3) < 0.1
    loss = Critic.__call__
    monkeypatch.setattr(Critic, "__call__", lambda critic, samples: -loss(critic, samples))
    assert strays_left(adversarial=0.3) > 0.2


def test_the_source_term_undoes_a_shuffle():
    torch.manual_seed(0)
    sources, results = torch.randn(2, 32, 8)

    def nearer_own():
        distances = torch.cdist(results, sources)
        return (distances.diagonal()[:, None] <= distances).float().mean()

    assert nearer_own() < 0.7
    for _ in range(100):
        loss = source_term(Samples(0, [], results.requires_grad_(), Comparison([], partners=sources)))
        results = (results - 30 * torch.autograd.grad(loss, results)[0]).detach()
    assert nearer_own() > 0.98


def test_the_l1_loss_is_the_mean_absolute_error_of_the_values_that_count():
    x0, x1 = torch.randn(2, 3, 50, generator=torch.Generator().manual_seed(0)) * 10
    batch = Batch(x0, x1, mask=torch.arange(50).expand(3, -1) < 30)
    found = FlowLoss(DistillSettings(loss="l1"))._losses(lambda t, x, context: 0 * x, batch, torch.zeros(3), {})
    torch.testing.assert_close(found, (x1 - x0)[:, :30].abs().sum(1) / 50, atol=0.03, rtol=0)


@pytest.mark.parametrize("shape", [(40, 20), (24, 200)])
def test_two_iterations_of_muon_come_near_the_orthogonal_factor(shape):
    matrices = torch.randn(2, *shape, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    found, exact = orthogonalise(matrices, 2), left @ right
    assert (found - exact).norm() / exact.norm() < 0.3 and abs(found.norm() / exact.norm() - 1) < 1e-3


def test_the_moments_are_the_means_and_stds_of_the_networks_own_channels(small_resnet, monkeypatch):
    monkeypatch.setattr("dsrf.metrics.layers.has_bf16", lambda device: False)
    features, states = image_layers(Images(3, 32, 32), None, torch.device("cpu")), torch.rand(2, 3, 32, 32) * 2 - 1
    means = features(states)
    features.layers.use_moments()
    maps = small_resnet.forward_intermediates((states - features.layers.mean) / features.layers.std)[1]
    moments = features(states)
    assert len(moments) == len(means) + 3
    torch.testing.assert_close(moments[:3], means[:3])
    torch.testing.assert_close(moments[5], maps[1].std(dim=(2, 3), correction=0), atol=2e-3, rtol=0)


def test_the_gradient_of_the_moments_is_autograds():
    maps, weights = torch.randn(2, 3, 4, 5, requires_grad=True), torch.randn(2, 2, 3)
    expected = maps.mean(dim=(2, 3)), maps.std(dim=(2, 3), correction=0)
    gradients = [torch.autograd.grad(one, maps, tuple(weights)) for one in (_Moments.apply(maps), expected)]
    torch.testing.assert_close(*gradients)


def test_muons_weight_decay_is_adamws_and_a_skipped_step_has_none():
    ours, theirs = (torch.nn.Parameter(torch.ones(20, 20)) for _ in range(2))
    ours.grad = theirs.grad = torch.zeros(20, 20)
    muon = Muon([ours], DistillSettings(lr=0.1, weight_decay=0.3), bf16=False)
    for muon.found_inf in (None, torch.tensor(1.0), torch.tensor(0.0)):
        muon.step()
    adamw = torch.optim.AdamW([theirs], 0.1, weight_decay=0.3)
    adamw.step(), adamw.step()
    torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize(("shape", "rows"), [((2, 24, 90), 8), ((1, 90, 20), 5), ((1, 23, 90), 23)])
def test_muon_in_blocks_gives_each_block_its_own_polar_factor(shape, rows):
    matrices = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    found = orthogonalise(matrices, 2, block=8)
    wide = [(one.mT if shape[1] > shape[2] else one).reshape(-1, rows, 90) for one in (matrices, found)]
    left, _, right = torch.linalg.svd(wide[0], full_matrices=False)
    assert torch.cosine_similarity(wide[1].flatten(1), (left @ right).flatten(1)).min() > 0.97
    torch.testing.assert_close(wide[1].norm(dim=(1, 2)), torch.full((len(left),), rows**0.5))
