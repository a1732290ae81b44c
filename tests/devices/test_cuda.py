"""What only a real GPU can show."""

from unittest import mock

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import dsrf
from dsrf_cli.selftest import cases

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
SHARED = [case for case in cases.RUNS.values() if case not in (cases.images, cases.latents)]


def points_with_random_draws_and_a_critic(folder, random):
    np.save(folder / "points.npy", random.normal(size=(256, 2)))
    return {"data.path": "points.npy", "refine.adversarial": 0.1, "train.noises": 2, "train.weight_decay": 0.1}


def large_images(folder, random):
    """Refinement enlarges smaller ones, and the gradient of that is summed in no fixed order."""
    return cases.images(folder, random) | {"data.size": 32}


def large_latents(folder, random):
    return cases.latents(folder, random) | {"data.size": 32}


@pytest.mark.parametrize("case", [points_with_random_draws_and_a_critic, large_images, large_latents, *SHARED])
def test_cuda_graphs_train_the_weights_that_eager_steps_do(case, tmp_path, monkeypatch, no_page):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DSRF_TRUST_CODE", "1")
    monkeypatch.setattr(torch.backends.cudnn, "deterministic", True)
    monkeypatch.setattr(torch.cuda.CUDAGraph, "replay", mock.create_autospec(replay := torch.cuda.CUDAGraph.replay))
    torch.cuda.CUDAGraph.replay.side_effect = replay
    settings = cases.BRIEF | case(tmp_path, np.random.default_rng(0))
    dsrf.run_all(dsrf.Run("graphs", "cuda"), None, settings)
    replays = torch.cuda.CUDAGraph.replay.call_count
    monkeypatch.setenv("DSRF_CUDA_GRAPHS", "0")
    dsrf.run_all(dsrf.Run("eager", "cuda"), None, settings)

    models = sorted((tmp_path / "graphs" / "models").glob("*.safetensors"))
    assert torch.cuda.CUDAGraph.replay.call_count == replays >= 18 * (len(models) - (case is large_latents)) > 18
    for path in models:
        expected = load_file(tmp_path / "eager" / "models" / path.name)
        torch.testing.assert_close(load_file(path), expected, rtol=0, atol=1e-5)
