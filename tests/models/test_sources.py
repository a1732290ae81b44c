import pytest
import torch
from scipy import stats

from dsrf.models.sources import Mixture, Normal

MIXTURE = Mixture(means=((-10.0, 0.0), (0.0, 5.0), (10.0, 0.0)), variance=0.3)


def test_the_normal_source_is_standard():
    draws = Normal().draw(0, torch.arange(500), (3, 2, 5))
    assert draws.shape == (500, 3, 2, 5)
    assert stats.kstest(draws.flatten(), "norm").pvalue > 0.01


def test_the_mixture_picks_its_means_evenly_and_spreads_by_its_variance():
    draws, means = MIXTURE.draw(0, torch.arange(6000), (2,)), torch.tensor(MIXTURE.means)
    nearest = torch.cdist(draws, means).argmin(1)
    assert stats.chisquare(nearest.bincount(minlength=3)).pvalue > 0.01
    assert stats.kstest((draws - means[nearest]).flatten() / 0.3**0.5, "norm").pvalue > 0.01


@pytest.mark.parametrize("source", [Normal(), MIXTURE])
def test_a_row_depends_only_on_the_seed_and_its_number(source):
    rows = torch.tensor([17, 3, 40])
    assert torch.equal(source.draw(1, rows, (2,)), source.draw(1, torch.arange(50), (2,))[rows])
    assert not torch.equal(source.draw(1, rows, (2,)), source.draw(2, rows, (2,)))
