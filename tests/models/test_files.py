import pytest
import safetensors.torch
import torch
from torch.testing import assert_close

from dsrf.errors import InputError
from dsrf.models.files import load_model, save_model
from dsrf.models.inputs import class_input
from dsrf.models.model import Model
from dsrf.models.networks import FourierMlp, Ncsnpp
from dsrf.models.sources import Mixture
from dsrf.models.spaces import Images, Points
from dsrf.models.spec import ModelSpec

POINTS = ModelSpec(
    FourierMlp(width=8),
    Points(mean=(1.0, 2.0), scale=(3.0, 0), columns=("a", "b")),
    Mixture(means=((0.0, 1.0),), variance=0.3),
    lineage=({"stage": "train"},),
)
IMAGES = ModelSpec(
    Ncsnpp(width=8, multipliers=(1,), blocks=1, dropout=0.5),
    Images(3, 4, 4),
    inputs=class_input(("cat", "dog"), "learned"),
)


@pytest.mark.parametrize("spec", [POINTS, IMAGES])
def test_a_model_comes_back_whole_frozen_and_without_dropout(spec, tmp_path):
    model = Model(spec).to(memory_format=torch.channels_last)
    save_model(model, tmp_path / "model.safetensors")
    loaded = load_model(tmp_path / "model.safetensors")
    assert (loaded.spec, loaded.sha256) == (spec, model.sha256)
    assert_close(loaded.state_dict(), model.state_dict(), atol=0, rtol=0)
    assert not any(module.training for module in loaded.modules())
    assert not any(parameter.requires_grad for parameter in loaded.parameters())


def test_loading_leaves_the_callers_random_state_alone(tmp_path):
    save_model(Model(POINTS), tmp_path / "model.safetensors")
    before = torch.get_rng_state()
    load_model(tmp_path / "model.safetensors")
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda content: content[:-10], "cut off"),
        (lambda content: content[:-1] + bytes([content[-1] ^ 1]), "checksum"),
        (lambda content: content.replace(b'version\\": 1', b'version\\": 9'), "Upgrade dsrf"),
        (lambda content: safetensors.torch.save({"weight": torch.ones(1)}), "dsrf import"),
    ],
)
def test_a_file_that_cannot_be_used_is_explained(tmp_path, spoil, message):
    path = tmp_path / "model.safetensors"
    save_model(Model(POINTS), path)
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        load_model(path)


def test_a_missing_file_is_explained(tmp_path):
    with pytest.raises(InputError, match="no model file"):
        load_model(tmp_path / "absent.safetensors")
