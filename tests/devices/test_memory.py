import numpy as np
import pytest
import torch
from typer.testing import CliRunner

import dsrf
from dsrf.devices import is_out_of_memory
from dsrf.models.inputs import Input
from dsrf.models.model import Model
from dsrf.models.networks import GatedMlp
from dsrf.models.spaces import Array, Points
from dsrf.models.spec import ModelSpec
from dsrf.ode import Euler, Search, integrate
from dsrf_cli.main import app

# As aten/src/ATen/mps/MPSAllocator.mm words it.
MPS_IS_FULL = "MPS backend out of memory (MPS allocated: 9.06 GiB, other allocations: 1 MiB, max allowed: 9.07 GiB)."


def test_a_failed_allocation_is_told_from_other_errors():
    with pytest.raises(RuntimeError) as too_large:
        torch.empty(2**60, dtype=torch.uint8)
    with pytest.raises(RuntimeError) as misshapen:
        torch.zeros(2) + torch.zeros(3)
    assert is_out_of_memory(too_large.value)
    assert not is_out_of_memory(misshapen.value)


def test_a_search_halves_its_passes_when_mps_is_full():
    def cramped(t, x):
        if x.requires_grad and len(x) > 5:
            raise RuntimeError(MPS_IS_FULL)
        return x.sin()

    x0, search = torch.randn(4, 1, 3, 3), Search(precision="fp32")
    roomy = integrate(lambda t, x: x.sin(), x0, Euler(2), search)
    assert torch.allclose(integrate(cramped, x0, Euler(2), search).x1, roomy.x1)


def test_a_command_names_the_remedy_when_mps_is_full(monkeypatch, tmp_path):
    def fail(*arguments):
        raise RuntimeError(MPS_IS_FULL)

    monkeypatch.setattr(dsrf, "generate_pairs", fail)
    result = CliRunner().invoke(app, ["gen-pairs", "--run", str(tmp_path)])
    assert result.exit_code == 1 and "--batch-size" in result.stderr


def test_the_next_batch_starts_from_the_chunk_that_fitted():
    def cramped(t, x):
        if x.requires_grad and len(x) > 5:
            failures.append(len(x))
            raise torch.OutOfMemoryError
        return x.sin()

    failures = []
    for _ in range(3):
        integrate(cramped, torch.ones(4, 9), Euler(1), Search())
    assert failures == [36, 18, 9]


def test_a_large_condition_makes_the_batch_smaller_and_sampling_halves_it_when_memory_is_full():
    def model_given(size):
        inputs = (Input("condition", Array.fit([np.eye(2, size, dtype=np.float32)], "first")),)
        return Model(ModelSpec(GatedMlp(width=4, depth=1), Points((0.0,), (1.0,)), inputs=inputs))

    def refuse_large_batches(network, arguments):
        if len(arguments[1]) > 3:
            raise torch.OutOfMemoryError

    assert model_given(2**15).batch_size * 2**15 <= 2**20
    model, given = model_given(2), np.linspace(0, 1, 20).reshape(10, 2)
    torch.nn.init.normal_(model.network.last.weight)
    expected = model.sample(1, seed=0, given=given)
    model.network.register_forward_pre_hook(refuse_large_batches)
    np.testing.assert_allclose(model.sample(1, seed=0, given=given), expected, atol=1e-5)
