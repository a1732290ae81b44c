import copy
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from dsrf.errors import InputError
from dsrf.importing import ImportSettings, read_checkpoint, wrap_module
from dsrf.models.files import load_model, read_spec, save_model
from dsrf.models.model import Model
from dsrf_export import export_onnx

T, X = torch.tensor([0.1, 0.5, 0.9]), torch.tensor([[1.0, -2.0], [0.5, 0.3], [-1.0, 0.0]])
POINTS = ImportSettings(shape=(2,))


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function, self.gain = function, nn.Parameter(torch.ones(()))

    def forward(self, *arguments):
        return self.gain * self.function(*arguments)


@pytest.fixture
def factory_file(my_nets, tmp_path):
    torch.save(my_nets.Net().state_dict(), "c.pt")
    save_model(read_checkpoint("c.pt", ImportSettings("my_nets:Net", (2,))), "model.safetensors")
    del sys.modules["my_nets"]
    return tmp_path / "model.safetensors"


def test_a_model_file_imports_nothing_by_itself(factory_file, monkeypatch):
    monkeypatch.setenv("DSRF_TRUST_CODE", "0")
    for opening in (lambda: load_model(factory_file), lambda: Model(read_spec(factory_file)[0])):
        with pytest.raises(InputError, match=r"my_nets:Net.*--trust-code"):
            opening()
    assert "my_nets" not in sys.modules


def test_trust_or_the_module_itself_opens_the_file(factory_file, my_nets, monkeypatch):
    path_before = list(sys.path)
    expected = load_model(factory_file, module=my_nets.Net())(T, X)
    assert "my_nets" not in sys.modules
    assert_close(load_model(factory_file, trust_code=True)(T, X), expected)
    monkeypatch.setenv("DSRF_TRUST_CODE", "1")
    assert_close(load_model(factory_file)(T, X), expected)
    assert sys.path == path_before


@pytest.mark.parametrize(
    ("factory", "message"),
    [
        ("my_nets", "MODULE:FUNCTION"),
        ("my_nets.py:Net", "MODULE:FUNCTION"),
        ("no_such_nets:Net", "neither installed nor in the current folder"),
        ("my_nets:Nett", "has no 'Nett'"),
        ("my_nets:broken", "no luck"),
        ("my_nets:torch.initial_seed", "returned int"),
    ],
)
def test_a_wrong_factory_is_explained(factory_file, factory, message):
    with pytest.raises(InputError, match=message):
        read_checkpoint("c.pt", ImportSettings(factory, (2,)))


def test_a_wrapped_module_trains_saves_and_exports_without_touching_the_original(my_nets, tmp_path):
    net = my_nets.Net()
    before = copy.deepcopy(net.state_dict())
    model = copy.deepcopy(wrap_module(net, ImportSettings(shape=(2,), noise_at=1))).train().requires_grad_(True)
    model(T, X).square().sum().backward()
    torch.optim.SGD(model.parameters(), lr=0.1).step()
    save_model(model.eval(), "model.safetensors")

    with pytest.raises(InputError, match=r"module=MyNetwork\(\)"):
        load_model("model.safetensors", trust_code=True)
    with pytest.raises(InputError, match="of another shape"):
        load_model("model.safetensors", module=my_nets.Net(width=5))
    loaded = load_model("model.safetensors", module=net)
    assert_close(loaded(T, X), model(T, X))
    assert_close(net.state_dict(), before)
    assert net.training and not torch.equal(loaded.network.inner.layers[3].weight, net.layers[3].weight)

    session = onnxruntime.InferenceSession(export_onnx(loaded, tmp_path / "model.onnx").path)
    np.testing.assert_allclose(session.run(None, {"noise": X.numpy()})[0], loaded.generator(1)(X, {}), atol=1e-5)


def test_reversed_scaled_time_ends_at_the_closed_form():
    # dx/ds = -s from s = 1 down to 0 adds 1/2. The module gets the state first, and 100 s.
    module = Function(lambda x, time: -(time / 100)[:, None].expand_as(x))
    model = wrap_module(module, ImportSettings(shape=(2,), call="x,t", time_scale=100, noise_at=1))
    assert_close(model.generator(500)(X, {}), X + 0.5, atol=2e-3, rtol=0)


def test_the_module_gets_a_float32_time_for_each_row():
    linear = nn.Linear(1, 2)
    model = wrap_module(Function(lambda t, x: linear(t.view(len(x), 1))), POINTS)
    with torch.autocast("cpu", torch.bfloat16):
        velocity = model(torch.tensor([0.999]), X)
    assert_close(velocity, linear(torch.full((3, 1), 0.999)))


def test_a_module_that_uses_view_survives_channels_last():
    class Viewing(nn.Conv2d):
        def forward(self, t, x):
            return super().forward(x).view(len(x), -1).view(x.shape)

    model = wrap_module(Viewing(3, 3, 3, padding=1), ImportSettings(shape=(3, 4, 4)))
    x = torch.randn(3, 3, 4, 4)
    expected = model(T, x)
    assert_close(model.to(memory_format=torch.channels_last)(T, x.to(memory_format=torch.channels_last)), expected)


@pytest.mark.parametrize(
    ("module", "settings", "message"),
    [
        (Function(lambda t, x: x), ImportSettings(), "--shape"),
        (Function(lambda t, x: x), ImportSettings(), "--shape C,H,W"),
        (Function(lambda x, t: x * t[:, None]), POINTS, "--call"),
        (Function(lambda t, x: x * t), ImportSettings(shape=(3,)), "--call"),
        (Function(lambda t, x: x[:, :1]), POINTS, r"returned shape \(3, 1\)"),
        (Function(lambda t, x: x / t[:, None]), POINTS, "not finite at t = 0"),
        (nn.Identity(), POINTS, "no parameters"),
        (lambda t, x: x, POINTS, "torch.nn.Module"),
    ],
)
def test_a_module_that_cannot_work_is_refused_at_once(module, settings, message):
    with pytest.raises(InputError, match=message):
        wrap_module(module, settings)
