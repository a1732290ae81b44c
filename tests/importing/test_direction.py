import pytest
import torch
from torch import nn

from dsrf.importing import ImportSettings, time_direction_warning, wrap_module


class ExactFlow(nn.Module):
    """The velocity from the standard normal to equal Gaussians, for independent pairs, in closed form."""

    def __init__(self, means, deviation, backwards=False, sign=1):
        super().__init__()
        self.means = nn.Parameter(means.flatten(1))
        self.variance, self.backwards, self.sign = deviation**2, backwards, sign

    def forward(self, time, state):
        t = (1 - time if self.backwards else time)[:, None, None]
        offsets = state.flatten(1)[:, None] - t * self.means
        spread = (1 - t) ** 2 + t**2 * self.variance
        shares = (-offsets.square().sum(2, keepdim=True) / (2 * spread)).softmax(1)
        velocities = self.means + (t * self.variance - (1 - t)) / spread * offsets
        return self.sign * (shares * velocities).sum(1).view(state.shape)


def warning(shape, noise_at=0, **convention):
    means = torch.rand(6, *shape, generator=torch.Generator().manual_seed(0)) * 2 - 1
    flow = ExactFlow(means * (4 if len(shape) == 1 else 1), 0.1, **convention)
    return time_direction_warning(wrap_module(flow, ImportSettings(shape=shape, noise_at=noise_at)))


@pytest.mark.parametrize("shape", [(2,), (64,), (3, 8, 8)])
def test_only_the_wrong_direction_warns_and_the_remedy_is_the_right_one(shape):
    assert warning(shape) is None
    assert warning(shape, noise_at=1, backwards=True, sign=-1) is None
    assert warning(shape, backwards=True, sign=-1).endswith("--noise-at 1.")
    assert warning(shape, noise_at=1).endswith("--noise-at 0.")
    assert "--noise-at 1 and a --factory whose module negates" in warning(shape, backwards=True)
    assert "towards the noise" in warning(shape, sign=-1)


@pytest.mark.parametrize("deviation", [0.1, 1.0, 3.0])
def test_gaussian_data_does_not_warn(deviation):
    flow = ExactFlow(torch.zeros(1, 4), deviation)
    assert time_direction_warning(wrap_module(flow, ImportSettings(shape=(4,)))) is None


class StraightFlow(nn.Module):
    """Straight paths from each x to `factor * x`."""

    def __init__(self, factor):
        super().__init__()
        self.growth = nn.Parameter(torch.tensor(factor - 1.0))

    def forward(self, t, x):
        return self.growth * x / (1 + self.growth * t.view(-1, *[1] * (x.dim() - 1)))


@pytest.mark.parametrize("noise_at", [0, 1])
def test_a_flow_of_images_that_is_already_straight_is_judged_too(noise_at):
    model = wrap_module(StraightFlow(0.5), ImportSettings(shape=(1, 8, 8), noise_at=noise_at))
    assert (time_direction_warning(model) is not None) == noise_at


@pytest.mark.parametrize("factor", [0.5, 3])
def test_a_straight_flow_of_points_does_not_warn(factor):
    assert time_direction_warning(wrap_module(StraightFlow(factor), ImportSettings(shape=(2,)))) is None
