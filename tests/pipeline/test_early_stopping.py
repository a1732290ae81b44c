"""A condition that is pure noise tells every row apart, and says nothing of it."""

import numpy as np
import pytest

import dsrf
from dsrf.interrupts import Interrupted


@pytest.fixture
def settings(tmp_path):
    random = np.random.default_rng(0)
    np.savez(tmp_path / "rows.npz", x=random.normal(size=(600, 2)), key=random.normal(size=(600, 40)))
    return {"data.path": str(tmp_path / "rows.npz"), "data.given": "key", "network.width": 64, "train.iters": 700}


def test_it_keeps_the_std_that_overfitting_loses_and_resumes_to_the_same_bits(settings, tmp_path, signal_at):
    def train(name, changes):
        return dsrf.train(dsrf.Run(tmp_path / name, "cpu"), None, settings | changes)

    def std(path):
        keys = np.random.default_rng(1).normal(size=(20, 40))
        return dsrf.load_model(path).sample(100, steps=20, given=keys).reshape(20, 100, 2).std(axis=1).mean()

    assert std(train("whole", {"train.validation": 0})) < 0.5
    assert std(train("calm", {})) == pytest.approx(1, abs=0.25)
    with signal_at("Training base", 450), pytest.raises(Interrupted):
        train("stopped", {})
    assert train("stopped", {}).read_bytes() == train("calm", {}).read_bytes()
