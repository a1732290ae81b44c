from math import inf, nan

import pytest
import torch

from dsrf import kernels
from dsrf.kernels import SearchObjective


def winner(samples, objective=SearchObjective.ABS, broken=()):
    """The number of the candidate that is chosen for one row."""
    states = torch.arange(len(samples), dtype=torch.float32).view(-1, 1, 1).repeat(1, 1, 3)
    velocities = -states
    velocities[list(broken), 0, 1] = nan
    x, v = torch.empty(2, 1, 3)
    kernels.select(x, v, states, velocities, torch.tensor(samples).float().view(len(samples), 1, -1), objective)
    assert v[0, 0] == -x[0, 0]
    return x[0, 0].item()


@pytest.mark.parametrize(
    ("objective", "best"), [(SearchObjective.ABS, 2), (SearchObjective.CONVERGENT, 1), (SearchObjective.SIGNED, 3)]
)
def test_each_objective_has_its_own_winner(objective, best):
    assert winner([-2, 3, -1, -4, 2], objective) == best


def test_probes_are_averaged_before_the_sign_is_dropped():
    assert winner([[1, 1], [5, -5]]) == 1


def test_a_tie_keeps_the_earliest():
    assert winner([2, 1, -1, 1]) == 1


@pytest.mark.parametrize("objective", SearchObjective)
def test_a_candidate_that_is_not_finite_never_wins(objective):
    assert winner([nan, -inf, inf, 0, 0, 5], objective, broken=[3]) == 4


def test_a_row_with_no_finite_candidate_keeps_its_state():
    assert winner([nan, inf, 1], broken=[2]) == 0
