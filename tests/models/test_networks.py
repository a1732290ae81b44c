import copy

import numpy as np
import onnxruntime
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from dsrf.errors import InputError
from dsrf.models.inputs import InputBatch, class_input
from dsrf.models.model import Model
from dsrf.models.networks import Adm, FourierMlp, Mlp, Ncsnpp
from dsrf.models.networks.conditioning import encode_inputs
from dsrf.models.spaces import Array
from dsrf.models.spec import ModelSpec

SMALL = {
    "mlp": (Mlp(width=16), (2,)),
    "fourier-mlp": (FourierMlp(width=16), (2,)),
    "fourier-mlp on images": (FourierMlp(width=16), (3, 4, 4)),
    "ncsnpp": (Ncsnpp(width=8, multipliers=(1, 2), blocks=1, attention=(4,), patch=2), (3, 5, 7)),
    "adm": (Adm(width=32, multipliers=(1, 2), blocks=1, attention=(), heads=2), (1, 4, 4)),
}
each_network = pytest.mark.parametrize("name", SMALL)


def make(name, classes=0):
    """A network with no branch at zero, and a batch for it."""
    spec, shape = SMALL[name]
    torch.manual_seed(0)
    network = spec.build(shape, class_input("abc"[:classes])).eval().requires_grad_(False)
    for parameter in network.parameters():
        parameter += 0.05 * torch.randn_like(parameter)
    return network, torch.rand(3), torch.randn(3, *shape)


def with_labels(network, t, x, label):
    return network(t, x, encode_inputs(network, InputBatch({"label": label})))


def count(spec, shape):
    with torch.device("meta"):
        return sum(parameter.numel() for parameter in spec.build(shape).parameters())


def test_the_papers_networks_have_their_published_sizes():
    assert count(Mlp(), (2,)) == 528_386
    assert count(Ncsnpp(), (3, 32, 32)) == 61_804_419
    # Counted from the constructors of Rectified Flow and torchcfm.
    assert count(Ncsnpp(multipliers=(1, 2, 2, 4), blocks=2), (3, 64, 64)) == 74_536_067
    assert count(Adm(), (3, 32, 32)) == 35_746_307


@each_network
def test_rows_do_not_affect_each_other_and_one_time_serves_them_all(name):
    network, t, x = make(name, classes=3)
    label = torch.tensor([2, 0, 1])
    rows = [with_labels(network, t[i : i + 1], x[i : i + 1], label[i : i + 1]) for i in range(3)]
    assert_close(with_labels(network, t, x, label), torch.cat(rows), atol=1e-4, rtol=0)
    assert_close(
        with_labels(network, t[:1], x, label), with_labels(network, t[:1].expand(3), x, label), atol=1e-4, rtol=0
    )


@each_network
def test_no_label_means_any_class(name):
    network, t, x = make(name, classes=2)
    spec, shape = SMALL[name]
    model = Model(ModelSpec(spec, Array.unscaled(shape), inputs=class_input("ab")), network)
    assert_close(model(t, x), with_labels(network, t, x, torch.full((3,), 2)))
    assert not torch.allclose(model(t, x), with_labels(network, t, x, torch.zeros(3, dtype=torch.long)), atol=1e-4)


@each_network
def test_every_parameter_gets_a_gradient(name):
    network, t, x = make(name, classes=2)
    with_labels(network.train().requires_grad_(True), t, x, torch.arange(3)).square().sum().backward()
    assert [key for key, parameter in network.named_parameters() if parameter.grad is None] == []


@each_network
def test_the_gradient_in_the_state_matches_finite_differences(name):
    network, t, x = make(name)
    network.double()
    assert torch.autograd.gradcheck(lambda x: network(t.double(), x), x.double().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("name", ["fourier-mlp on images", "ncsnpp", "adm"])
def test_channels_last_changes_neither_the_velocity_nor_its_gradient(name):
    network, t, x = make(name)
    probe = torch.randn_like(x)
    expected = torch.autograd.functional.vjp(lambda x: network(t, x), x, probe)
    moved = copy.deepcopy(network).to(memory_format=torch.channels_last)
    actual = torch.autograd.functional.vjp(lambda x: moved(t, x), x.to(memory_format=torch.channels_last), probe)
    assert_close(actual, expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "layer"), [("mlp", "first"), ("fourier-mlp", "time"), ("ncsnpp", "embedding"), ("adm", "embedding")]
)
def test_autocast_leaves_the_time_unrounded(name, layer):
    network, t, x = make(name)
    seen = []
    network.get_submodule(layer).register_forward_hook(lambda module, inputs, output: seen.append(output))
    network(t, x)
    with torch.autocast("cpu", torch.bfloat16):
        assert network(t, x).dtype == torch.float32
    assert torch.equal(*seen)


@settings(max_examples=12)
@given(
    height=st.integers(1, 13), width=st.integers(1, 13), patch=st.integers(1, 3), channels=st.sampled_from([4, 6, 22])
)
def test_ncsnpp_takes_any_size(height, width, patch, channels):
    network = Ncsnpp(width=channels, multipliers=(1, 3), blocks=1, patch=patch).build((2, height, width))
    assert network(torch.rand(2), torch.randn(2, 2, height, width)).shape == (2, 2, height, width)


def test_a_unet_refuses_points():
    with pytest.raises(InputError, match="fourier-mlp"):
        Ncsnpp().build((64,))


def test_the_fourier_mlp_can_cancel_noise_in_more_dimensions_than_it_is_wide():
    torch.manual_seed(0)
    network = FourierMlp(width=4).build((64,))
    optimiser = torch.optim.Adam(network.parameters(), lr=0.02)
    for _ in range(150):
        noise = torch.randn(32, 64)
        loss = (network(torch.zeros(32), noise) + noise).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    assert loss < 0.01  # Four hidden units alone would leave 60/64 of the variance.


class Labelled(torch.nn.Module):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, t, x, label):
        return with_labels(self.network, t, x, label)


@pytest.mark.parametrize("name", ["fourier-mlp", "ncsnpp"])
def test_onnx_keeps_the_batch_dynamic_beside_a_single_time(name):
    network, t, x = make(name, classes=2)
    batch = {0: torch.export.Dim.DYNAMIC}
    program = torch.onnx.export(
        Labelled(network).eval(),
        (t[:1], x, torch.arange(3)),
        dynamic_shapes=(None, batch, batch),
        dynamo=True,
        verbose=False,
    )
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    for size in (1, 7):
        x, label = torch.randn(size, *x.shape[1:]), torch.arange(size) % 3
        (velocity,) = session.run(None, {"t": t[:1].numpy(), "x": x.numpy(), "label": label.numpy()})
        np.testing.assert_allclose(velocity, with_labels(network, t[:1], x, label), atol=1e-4)
