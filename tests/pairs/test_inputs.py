import dataclasses

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from dsrf import Euler, InputError
from dsrf.data import Dataset
from dsrf.models.inputs import Input
from dsrf.models.model import Model
from dsrf.models.networks import Mlp
from dsrf.models.networks.conditioning import InputEncoder
from dsrf.models.spaces import Array
from dsrf.models.spec import ModelSpec
from dsrf.pairs.maker import PairMaker
from dsrf.pairs.reader import PairReader
from dsrf.pairs.settings import PairSettings
from dsrf.pairs.writer import write_coupling
from dsrf.store.couplings import Coupling

VECTOR = Array.unscaled((2,))
A, B = np.random.default_rng(0).standard_normal((2, 12, 2), np.float32)


class Product(InputEncoder):
    """v = (1 + a)(2 + b), in which a hidden input is 0."""

    def __init__(self):
        super().__init__()
        self.unused = torch.nn.Parameter(torch.zeros(1))

    def encode(self, inputs):
        return {name: inputs.masked(name) for name in inputs.states}

    def forward(self, t, x, context):
        return (1 + context["a"]) * (2 + context["b"])


def data_with(**conditions):
    conditions = {name: Dataset.from_array(rows) for name, rows in conditions.items()}
    return dataclasses.replace(Dataset.from_array(np.zeros((12, 2), np.float32)), conditions=conditions)


def product_pairs(guidance, absence="learned", **spec):
    inputs = Input("a", VECTOR, "learned"), Input("b", VECTOR, absence)
    model = Model(ModelSpec(Mlp(), VECTOR, inputs=inputs, **spec), Product())
    settings = PairSettings(batch_size=5, solver=Euler(2), correction=None, guidance=guidance)
    return PairMaker(model, settings, 0, data_with(a=A, b=B)).make(range(12)).tensors


@pytest.mark.parametrize(
    ("guidance", "extra"),
    [
        (1.0, lambda a, b: 0),
        (3.0, lambda a, b: 2 * ((1 + a) * (2 + b) - 2)),
        ({"a": 3.0}, lambda a, b: 2 * a * (2 + b)),
        ({"a": 1.0, "b": 0.5}, lambda a, b: -0.5 * (1 + a) * b),
        ({"b": 1.5, "a": 3.0}, lambda a, b: 2 * a * (2 + b) + 0.5 * (1 + a) * b),
    ],
)
def test_guidance_adds_each_scales_share_of_what_hiding_takes_away(guidance, extra):
    pairs = product_pairs(guidance)
    a, b = A[pairs["row"]], B[pairs["row"]]
    assert sorted(pairs["row"].tolist()) == list(range(12))
    np.testing.assert_allclose(pairs["x1"] - pairs["x0"], (1 + a) * (2 + b) + extra(a, b), atol=1e-5)


def test_guidance_that_is_in_the_weights_is_not_applied_again():
    assert_close(product_pairs({"a": 3.0}, guidance_baked=True), product_pairs(1.0))


@pytest.mark.parametrize(
    ("guidance", "message"),
    [({"c": 2.0}, "guidance.c names no input"), ({"b": 2.0}, "hides the input 'b'"), (2.0, "hides the input 'b'")],
)
def test_guidance_needs_inputs_that_the_model_can_do_without(guidance, message):
    with pytest.raises(InputError, match=message):
        product_pairs(guidance, absence="never")


@pytest.fixture
def mixed(tmp_path, monkeypatch):
    """A coupling whose first shard holds each condition's state and a 1, as version 1 did. The rest hold rows."""

    def packed(rows):
        pairs = make(rows)
        if rows.start == 0:
            states = (A[pairs.tensors.pop("row")] - 1) / 2
            pairs.tensors["label"] = torch.cat([torch.from_numpy(states), torch.ones(len(rows), 1)], dim=1)
        return pairs

    codec = dataclasses.replace(VECTOR, mean=(1.0, 1.0), scale=(2.0, 2.0))
    spec = ModelSpec(Mlp(4, 1), VECTOR, inputs=(Input("condition", codec),))
    settings = PairSettings(count=12, batch_size=4, solver=Euler(1), correction=None)
    maker = PairMaker(Model(spec).requires_grad_(False), settings, 0, data_with(condition=A), order=np.arange(12)[::-1])
    make = maker.make
    monkeypatch.setattr(maker, "make", packed)
    write_coupling(maker, tmp_path / "pairs", save_seconds=0, overwrite=False)
    return Coupling.open(tmp_path / "pairs"), maker.model


@pytest.mark.parametrize("indices", [[2, 0], [11, 5], [9, 1, 4, 3, 11]], ids=["old", "new", "both"])
def test_old_and_new_shards_of_one_coupling_give_each_pair_its_condition(mixed, indices):
    coupling, model = mixed
    x0, x1, inputs = PairReader(coupling, model.spec, lambda: data_with(condition=A)).take(np.array(indices))
    given = A[::-1][indices]
    np.testing.assert_allclose(inputs.masked("condition"), (given - 1) / 2, atol=1e-6)
    assert_close(x1, x0 + model(torch.zeros(1), x0, model.encode({"condition": given})))


@pytest.mark.parametrize("data", [None, data_with(condition=B)], ids=["no data", "other data"])
def test_only_pairs_that_refer_to_rows_need_those_rows(mixed, data):
    coupling, model = mixed
    reader = PairReader(coupling, model.spec, lambda: data)
    assert len(reader.take(np.arange(4))[0]) == 4
    with pytest.raises(InputError, match="is not those rows"):
        reader.take(np.arange(5))
