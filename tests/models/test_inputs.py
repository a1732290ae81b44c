import json

import numpy as np
import pytest
import torch
from safetensors import safe_open
from torch.testing import assert_close

from dsrf.errors import InputError
from dsrf.models.files import load_model, save_model
from dsrf.models.inputs import Input, class_input
from dsrf.models.model import Model
from dsrf.models.networks import Adm, ArrayNet, FourierMlp, Lean, Mlp, Ncsnpp, TableMlp
from dsrf.models.networks.conditioning import encode_inputs
from dsrf.models.spaces import Array, Images, Integers
from dsrf.models.spec import ModelSpec

INPUTS = (
    *class_input("abc", "learned"),
    Input("goal", Array.unscaled((2,)), "learned"),
    Input("view", Images(3, 12, 12), "learned"),
    Input("text", Integers((5,), "int64", (3,), (9,), 6.0, 2.0, 7), "learned"),
)
NETWORKS = {
    "mlp": (Mlp(8, 1), (3,)),
    "fourier-mlp": (FourierMlp(8, 1), (3,)),
    "table-mlp": (TableMlp(8, 1), (3,)),
    "lean": (Lean(4), (1, 6, 6)),
    "ncsnpp": (Ncsnpp(8, (1,), 1, (), 0, 2), (1, 6, 6)),
    "adm": (Adm(64, (1,), 1, (), 1, 0), (1, 4, 4)),  # At 32, a group of one channel normalises any shift away.
    "array-net, MLP": (ArrayNet(4), (2, 5)),
    "array-net, U-Net": (ArrayNet(4), (2, 20, 20)),
}


@pytest.fixture(scope="module", params=NETWORKS)
def model(request):
    network, shape = NETWORKS[request.param]
    torch.manual_seed(0)
    model = Model(ModelSpec(network, Array.unscaled(shape), inputs=INPUTS)).eval().requires_grad_(False)
    for weight in model.parameters():  # Many start at zero.
        weight += 0.1 * torch.randn_like(weight)
    values = model.spec.dummy_values(range(50))
    model.calibrate(lambda count: (model.noise(1, range(50)), model.spec.batch(values)))
    return model


@pytest.mark.parametrize("name", [one.name for one in INPUTS])
def test_an_input_counts_until_it_is_hidden(model, name):
    def velocity(values, hidden):
        batch = model.spec.batch(values)
        batch.hidden[name] = torch.tensor(hidden)
        return model(torch.tensor([0.3, 0.6]), model.noise(0, range(2)), encode_inputs(model.network, batch))

    values = model.spec.dummy_values(range(2))
    swapped = values | {name: values[name][::-1].copy()}
    shown, partly = velocity(values, [False, False]), velocity(values, [True, False])
    assert not torch.allclose(velocity(swapped, [False, False])[0], shown[0], atol=1e-5)
    assert not torch.allclose(partly[0], shown[0], atol=1e-5)
    assert_close(partly[1], shown[1], rtol=0, atol=0)
    assert_close(velocity(swapped, [True, False])[0], partly[0], rtol=0, atol=0)


def test_inputs_are_encoded_once_however_many_steps_follow(model):
    calls = []
    (camera,) = (module.shrink for module in model.modules() if len(getattr(module, "shrink", ())))
    with (
        camera.register_forward_hook(lambda *_: calls.append("encoder")),
        model.network.register_forward_hook(lambda *_: calls.append("step")),
    ):
        model.rows(range(2), seed=0, steps=3)
    assert calls == ["encoder", "step", "step", "step"]


def test_several_inputs_cannot_come_as_one_tensor():
    model = Model(ModelSpec(Mlp(8, 1), Array.unscaled((3,)), inputs=INPUTS))
    with pytest.raises(InputError, match="has the inputs label, goal, view, text"):
        model(torch.zeros(1), torch.zeros(1, 3), torch.zeros(1, dtype=torch.int64))
    with pytest.raises(InputError, match="takes the input 'goal'"):
        model.encode({"label": [0]})


CONDITION = Input("condition", Array.unscaled((2,)), "learned")
HID = {"stage": "train", "label_dropout": 0.1}


@pytest.mark.parametrize(
    ("fields", "version"),
    [
        ({}, 1),
        ({"inputs": class_input("ab", "learned"), "lineage": (HID,)}, 1),
        ({"inputs": class_input("ab", "never"), "lineage": ({"stage": "import"},)}, 1),
        ({"inputs": (CONDITION,), "lineage": (HID,)}, 1),
        ({"guidance_baked": True, "lineage": (HID, {"stage": "reflow", "pairs": {}})}, 1),
        ({"inputs": (*class_input("ab", "learned"), CONDITION), "lineage": (HID,)}, 2),
        ({"inputs": INPUTS, "lineage": (HID,)}, 2),
        ({"inputs": INPUTS[1:2], "lineage": (HID,)}, 2),  # Version 1 has no name for it but `condition`.
        ({"inputs": class_input("ab", "never"), "lineage": (HID,)}, 2),  # Its lineage would say "learned".
        ({"guidance_baked": True}, 2),
        ({"is_student": True}, 2),
        ({"loss_networks": ("resnet18",)}, 2),
    ],
)
def test_a_file_has_the_oldest_version_that_can_hold_its_spec(tmp_path, fields, version):
    spec, path = ModelSpec(Mlp(4, 1), Array.unscaled((3,)), **fields), tmp_path / "model.safetensors"
    save_model(Model(spec), path)
    with safe_open(path, "numpy") as file:
        (description,) = map(json.loads, file.metadata().values())
    assert description["version"] == version
    assert ("classes" in description["spec"], "inputs" in description["spec"]) == (version == 1, version == 2)
    assert load_model(path).spec == spec


def test_token_ids_that_repeat_get_a_vocabulary_and_other_integers_do_not():
    tokens = np.arange(200, dtype=np.int32).reshape(40, 5) % 7 + 3
    codec = Integers.fit(np.array_split(tokens, 3))
    assert (codec.dtype, codec.low, codec.high, codec.vocabulary) == ("int32", (3,), (9,), 7)
    assert (codec.mean, codec.std) == pytest.approx((tokens.mean(), tokens.std()))
    assert Integers.fit([np.arange(40)[:, None]]).vocabulary == 0
