import numpy as np
import torch
from torch.testing import assert_close

from dsrf.training.flow.batches import transport_order
from dsrf.training.refine.class_probe import ClassProbe
from dsrf.training.refine.mmd import energy_gradient


def test_the_energy_gradient_is_that_of_the_score():
    torch.manual_seed(0)
    states, real = torch.randn(7, 5, requires_grad=True), torch.randn(4, 5)
    x, other, y = states[:3], states[4:], real[:3]
    score = ((x - y).norm(dim=1) + (other - y).norm(dim=1) - (x - other).norm(dim=1)).mean() / 2 / 5**0.5
    assert_close(energy_gradient(states.detach(), real), torch.autograd.grad(score, states)[0])


def test_transport_shortens_paths_without_tying_the_noise_to_the_condition():
    torch.manual_seed(0)
    given, x0 = torch.randn(1024, 1), torch.randn(1024, 1)
    x1, label = given + torch.randn(1024, 1), torch.cat([given, torch.ones_like(given)], dim=1).numpy()
    blind, aware = x0[transport_order(x0, x1)], x0[transport_order(x0, x1, label)]
    assert np.corrcoef(blind[:, 0], given[:, 0])[0, 1] > 0.6 > 0.1 > abs(np.corrcoef(aware[:, 0], given[:, 0])[0, 1])
    assert (aware - x1).square().mean() < 0.85 * (x0 - x1).square().mean()


def test_the_class_probe_moves_only_samples_of_the_wrong_class_and_towards_their_own():
    labels = np.array([0] * 170 + [1] * 10 + [2] * 20)  # The last are a teacher's samples of "any class".
    real = torch.randn(200, 2, generator=torch.Generator().manual_seed(0)) / 4
    real[:, 0] += torch.from_numpy(4.0 * labels)
    samples = torch.tensor([[0.0, 0], [0, 0], [4, 0], [4, 0], [4, 0]])
    along, _ = ClassProbe(real.split(1, dim=1), labels, 2).gradients(
        samples.split(1, dim=1), torch.tensor([0, 1, 0, 1, 2])
    )
    assert (-along[:, 0]).sign().tolist() == [0, 1, -1, 0, 0]
