import numpy as np
import pytest
import torch

from dsrf.diagnostics import diagnose
from dsrf.errors import InputError
from dsrf.models.inputs import class_input
from dsrf.models.model import Model
from dsrf.models.networks import Mlp, Ncsnpp
from dsrf.models.networks.conditioning import InputEncoder
from dsrf.models.spaces import Images, Points
from dsrf.models.spec import ModelSpec

PLANE = Points((0, 0), (1, 1))


def test_a_2d_model_gets_the_papers_count_and_a_seed_repeats_it():
    model = Model(ModelSpec(Mlp(width=16), PLANE, inputs=class_input(("a", "b"))))
    first = diagnose(model).summary()
    assert first["count"] == 6400
    assert first == diagnose(model).summary() != diagnose(model, seed=1).summary()


def test_an_image_model_is_diagnosed_without_dropout_and_left_as_it_was():
    network = Ncsnpp(width=16, multipliers=(1,), blocks=1, attention=(), dropout=0.5)
    model = Model(ModelSpec(network, Images(1, 8, 8))).train()
    for parameter in model.parameters():
        parameter.data.normal_(std=0.2)
    first = diagnose(model, count=3)
    assert first.plane is None
    assert first.summary() == diagnose(model, count=3).summary()
    assert model.training and all(parameter.grad is None for parameter in model.parameters())


class RateOfClass(InputEncoder):
    """v = r x, where r is -1 or 2 by class. It has no "any class"."""

    def __init__(self):
        super().__init__()
        self.rates = torch.nn.Parameter(torch.tensor([-1.0, 2.0]))

    def encode(self, inputs):
        return inputs.states

    def forward(self, t, x, context):
        return self.rates[context["label"]][:, None] * x


@pytest.mark.parametrize(("size", "count"), [(2, 6), (70, 500)])
def test_a_conditional_model_is_followed_along_its_own_classes(size, count):
    space = Points((0,) * size, (1,) * size)
    diagnosis = diagnose(Model(ModelSpec(Mlp(), space, inputs=class_input(("a", "b"))), RateOfClass()), count=count)
    np.testing.assert_allclose(diagnosis.mechanism.divergence, [-size, 2 * size] * (count // 2), rtol=1e-5)
    if size == 2:
        np.testing.assert_allclose(diagnosis.plane.divergence[0.5], -2)
        np.testing.assert_allclose(diagnosis.plane.projected[0.0], diagnosis.plane.damped[0.0], atol=1e-6)


@pytest.mark.parametrize(("steps", "count", "message"), [(1, None, "distilled"), (None, 2, "at least 3")])
def test_what_cannot_be_diagnosed_is_refused(steps, count, message):
    with pytest.raises(InputError, match=message):
        diagnose(Model(ModelSpec(Mlp(width=16), PLANE, distilled_steps=steps)), count=count)
