from pathlib import Path

import torch

from dsrf.ode import Euler, Search, integrate


def test_rounding_can_move_a_searched_pair_by_delta_and_the_docs_do_not_deny_it():
    def endpoints(error):
        return integrate(lambda t, x: x + error * x.square(), torch.ones(50, 2), Euler(1), Search(delta=0.05)).x1

    assert (endpoints(1e-6) - endpoints(-1e-6)).abs().median() > 0.05
    page = " ".join((Path(__file__).parents[2] / "docs" / "long-jobs.md").read_text().split())
    assert "rounding only" not in page and "moves the state by `delta`" in page
