"""Runs that earlier releases stored. They are never written again: each later release must open them whole."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import dsrf
from dsrf_export import Sampler

STORED = sorted((Path(__file__).parents[1] / "fixtures").glob("v*/*"))


@pytest.fixture(params=STORED, ids=lambda path: f"{path.parent.name}-{path.name}")
def run(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "run"))
    return dsrf.Run(".", "cpu")


def test_models_and_exports_give_the_samples_that_they_gave(run):
    expected = np.load("samples.npy").astype(float)
    slack = 1 if expected.ndim == 4 else 1e-4
    np.testing.assert_allclose(run.load().sample(len(expected)), expected, atol=slack)
    np.testing.assert_allclose(Sampler("generator.onnx").sample(len(expected)), expected, atol=slack)


def test_finished_work_is_recognised_and_can_be_extended(run, messages):
    dsrf.train(run)
    dsrf.generate_pairs(run, "base")
    dsrf.reflow(run)
    assert sum("already" in message for message in messages) == 3
    dsrf.reflow(run, settings={"reflow.iters": 6})
    assert "Resuming reflow-1 at step 4 of 6." in messages
    assert dsrf.describe(dsrf.generate_pairs(run, "base", {"pairs.count": 12}))["counts"]["pairs"] == 12
