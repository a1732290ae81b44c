import numpy as np
import pytest
import torch
from torch.testing import assert_close

import dsrf
from dsrf.models.inputs import Input, InputBatch
from dsrf.models.model import Model
from dsrf.models.networks import Adm, ArrayNet, FourierMlp, Lean, Mlp, Ncsnpp, TableMlp
from dsrf.models.spaces import Array, Images
from dsrf.models.spec import ModelSpec

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize(("channels", "axis"), [("first", 1), ("last", 3), ("none", None)])
def test_states_have_unit_channels_and_decode_to_the_rows(channels, axis):
    scales = np.array([1e-3, 0, 1e3]) if axis else np.ones(3)
    rows = np.moveaxis(7 + RANDOM.standard_normal((50, 4, 5, 3)) * scales, 3, axis or 3).astype(np.float32)
    space = Array.fit(np.array_split(rows, 3), channels)
    states = space.encode(torch.from_numpy(rows))
    assert states.shape[1:] == space.shape == ((3, 4, 5) if axis else (1, 4, 5, 3))
    assert_close(
        states.transpose(0, 1).flatten(1).std(1), torch.tensor([1.0, 0, 1] if axis else [1.0]), atol=2e-3, rtol=0
    )
    assert_close(space.decode(states), torch.from_numpy(rows), atol=1e-3, rtol=0)


@pytest.mark.parametrize("shape", [(2, 6), (2, 300)], ids=["perceptron", "U-Net"])
def test_a_new_network_is_the_exact_flow_of_gaussian_data(shape):
    """The flow from N(0, I) to N(m, C) maps x to m + sqrt(C) x."""
    steps = torch.arange(shape[1]).double()
    along, across = torch.exp(-(steps[:, None] - steps).abs() / 3), torch.tensor([[1, 0.8], [0.8, 1]]).double()
    variances, axes = torch.linalg.eigh(torch.kron(across, along))
    root = (axes * variances.sqrt() @ axes.T).float()

    def exact(noise):
        return 2 + (noise.flatten(1) @ root).view_as(noise)

    network = ArrayNet(width=4).build(shape).requires_grad_(False)
    network.calibrate(exact(torch.randn(10_000, *shape, generator=torch.Generator().manual_seed(0))), InputBatch())
    noise = torch.randn(4, *shape, generator=torch.Generator().manual_seed(1))
    assert (dsrf.integrate(network, noise, dsrf.Midpoint(10)).x1 - exact(noise)).square().mean().sqrt() < 0.1


@pytest.mark.parametrize(
    ("network", "shape", "given"),
    [
        (Mlp(8, 1), (3,), (2,)),
        (FourierMlp(8, 1), (3,), (3, 20, 20)),
        (TableMlp(8, 1), (3,), (2, 200)),
        (Lean(4), (1, 9, 7), (3, 3, 3)),
        (Lean(4), (1, 9, 7), (5,)),
        (Lean(4), (1, 9, 7), (1, 12, 12, 12)),
        (ArrayNet(4), (2, 20, 20), (2, 9, 10, 11)),
        (Ncsnpp(8, (1,), 1, (), 0, 2), (1, 9, 7), (1, 18, 14)),
        (Adm(32, (1,), 1, (), 1, 0), (1, 4, 4), (2, 4, 4)),
        (ArrayNet(4), (2, 5), (2,)),
        (ArrayNet(4), (3, 601), (2, 7)),
        (ArrayNet(4), (20, 5, 7), (1, 5, 7)),
        (ArrayNet(4), (2, 9, 7, 5), (1, 3, 3, 3)),
        (ArrayNet(4), (2, 3, 4, 5, 6), (2, 3, 4, 5, 6)),
    ],
    ids=str,
)
def test_each_row_follows_its_own_condition_and_zeros_hide_it(network, shape, given):
    torch.manual_seed(0)
    model = (
        Model(ModelSpec(network, Array.unscaled(shape), inputs=(Input("condition", Array.unscaled(given)),)))
        .eval()
        .requires_grad_(False)
    )
    for weight in model.parameters():
        weight += 0.1 * torch.randn_like(weight)
    t, x, rows = torch.tensor([0.3, 0.6]), model.noise(0, range(2)), model.spec.dummy_values(range(2))["condition"]
    velocity, changed = (model(t, x, model.encode({"condition": values})) for values in (rows, rows[[0, 0]]))
    assert velocity.shape == x.shape and not torch.allclose(velocity[1], changed[1])
    assert_close(velocity[0], changed[0])
    packed = torch.cat([torch.from_numpy(rows).flatten(1), torch.ones(2, 1)], dim=1)  # As version 1 took it.
    assert_close(model(t, x, packed), velocity)
    assert_close(model(t, x), model(t, x, 0 * packed), atol=1e-4, rtol=1e-4)


def test_a_model_with_a_condition_does_not_make_one_up_for_its_user():
    model = Model(ModelSpec(Lean(4), Images(1, 8, 8), inputs=(Input("condition", Images(1, 2, 2)),)))
    with pytest.raises(dsrf.InputError, match=r"needs a condition.*uint8 images of shape \(2, 2, 1\)"):
        model.sample(1)


def test_a_perceptron_is_spared_what_is_linear_in_the_condition():
    """With its layers silent, its velocity is the regression's prediction, far outside the training range too."""
    model = Model(
        ModelSpec(FourierMlp(4, 1), Array.unscaled((1,)), inputs=(Input("condition", Array.unscaled((2,))),))
    ).requires_grad_(False)
    given = torch.from_numpy(RANDOM.standard_normal((4000, 2), np.float32))
    model.calibrate(lambda count: (1 + given @ torch.tensor([[2.0], [-3.0]]), model.spec.encode({"condition": given})))
    for weight in model.network.last.parameters():
        weight.zero_()
    far = model.encode({"condition": [[10.0, 10.0]]})
    assert model(torch.zeros(1), torch.zeros(1, 1), far).item() == pytest.approx(-9, abs=0.05)
