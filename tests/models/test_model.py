import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from dsrf.errors import InputError
from dsrf.models.inputs import class_input
from dsrf.models.model import Model
from dsrf.models.networks import Mlp
from dsrf.models.spaces import Points
from dsrf.models.spec import ModelSpec
from dsrf.schema.feeds import requested_batches

SPACE = Points(mean=(10.0, -1.0), scale=(2.0, 0.5))


class Growth(nn.Linear):
    def forward(self, t, x, context):
        return t[:, None] * x


def make(**changes):
    return Model(ModelSpec(Mlp(width=8), SPACE, **changes))


def test_the_generator_takes_euler_steps_from_time_zero_and_returns_the_datas_units():
    noise = torch.randn(5, 2)
    growth = (1 + 0 / 9) * (1 + 1 / 9) * (1 + 2 / 9)
    expected = noise * growth * torch.tensor([2, 0.5]) + torch.tensor([10, -1])
    assert_close(Model(make().spec, Growth(1, 1)).generator(3)(noise, {}), expected)


def test_samples_depend_on_the_seed_and_not_on_the_batch_size():
    model = make(inputs=class_input(("a", "b", "c")))
    samples = model.sample(11, seed=3, steps=2)
    np.testing.assert_allclose(np.concatenate(list(model.batches(11, 3, steps=2, batch_size=4))), samples, atol=1e-5)
    assert not np.allclose(model.sample(11, seed=4, steps=2), samples)


def test_labels_cycle_by_row_number():
    model = make(inputs=class_input(("a", "b", "c")))
    assert model.spec.dummy_values(range(2, 6))["label"].tolist() == [2, 0, 1, 2]
    batches = requested_batches([one.schema() for one in model.spec.inputs], 4, (2, 0), None, batch_size=3)
    assert [values["label"].tolist() for _, values in batches] == [[2, 0, 2], [0]]
    assert make().spec.dummy_values(range(3)) == {}


def test_a_distilled_model_serves_only_its_own_step_count():
    model = make(distilled_steps=2)
    np.testing.assert_array_equal(model.sample(3), model.sample(3, steps=2))
    for misuse in (lambda: model.sample(3, steps=1), lambda: model(torch.zeros(1), torch.zeros(1, 2))):
        with pytest.raises(InputError, match="distilled to 2"):
            misuse()


@pytest.mark.parametrize("arguments", [{"count": 0}, {"count": 1, "steps": 0}, {"count": 1, "seed": -1}])
def test_sampling_refuses_numbers_out_of_range(arguments):
    with pytest.raises(InputError):
        make().sample(**arguments)
