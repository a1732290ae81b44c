import numpy as np
import pytest
import torch
from torch.backends import cudnn
from torch.nn.modules.module import register_module_forward_pre_hook

from dsrf.data import Dataset
from dsrf.devices import without_tf32
from dsrf.metrics.images import ImageScorer
from dsrf.metrics.scores import ScoreSettings
from dsrf.ode import RK45, Euler, Project, Search, integrate
from dsrf.ode.divergence import estimate_divergence, exact_divergence

X = torch.ones(2, 3)


def switches():
    return cudnn.allow_tf32, cudnn.conv.fp32_precision


@pytest.mark.parametrize(
    "work",
    [
        lambda velocity: integrate(velocity, X, RK45()),
        lambda velocity: integrate(velocity, X, Euler(2), Search(precision="fp32")),
        lambda velocity: integrate(velocity, X, Euler(2), Project()),
        lambda velocity: exact_divergence(velocity, torch.zeros(2), X),
        lambda velocity: estimate_divergence(velocity, torch.zeros(2), X, 1),
    ],
    ids=["rk45", "search", "project", "exact", "estimate"],
)
def test_work_that_needs_float32_gets_it_and_puts_the_switches_back(work):
    def velocity(t, x):
        seen.add(switches())
        return x.sin()

    seen = set()
    work(velocity)
    assert seen == {(False, "ieee")}
    assert switches() == (True, "tf32")


def test_the_features_behind_scores_are_taken_in_float32():
    images, seen = np.zeros((4, 2, 2, 1), np.uint8), set()
    scorer = ImageScorer(Dataset.from_array(images), ScoreSettings(), torch.device("cpu"), seed=0)
    with register_module_forward_pre_hook(lambda *_: seen.add(switches())):
        scorer.embed(images)
    assert seen == {(False, "ieee")}


def test_a_caller_s_own_choice_for_each_operation_survives(monkeypatch):
    monkeypatch.setattr(cudnn.rnn, "fp32_precision", "ieee")
    with without_tf32():
        assert cudnn.conv.fp32_precision == "ieee"
    assert (cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision) == ("tf32", "ieee")
