import hashlib
import os
import sys

import numpy as np
import pytest
import safetensors.torch
import timm
import torch
from torch.nn import functional
from torch_fidelity import feature_extractor_inceptionv3 as port
from torchvision.models import inception_v3

from dsrf.data import Dataset
from dsrf.errors import InputError
from dsrf.kinds import make_scorer
from dsrf.metrics import ScoreSettings
from dsrf.metrics.features import load_extractor
from dsrf.metrics.weights import dinov2_for_timm, download

IMAGES = np.random.default_rng(0).integers(256, size=(4, 32, 32, 3), dtype=np.uint8)
PIXELS = torch.from_numpy(IMAGES[:1]).permute(0, 3, 1, 2)
MEAN, STD = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]]).view(2, 3, 1, 1)


def stand_in(network, path):
    """Save random weights that carry the input through to the last layer; the default ones let it fade."""
    torch.manual_seed(0)
    for module in network.modules():
        if isinstance(module, torch.nn.Conv2d):
            torch.nn.init.kaiming_uniform_(module.weight)
    torch.save(network.state_dict(), path)
    return network.eval().requires_grad_(False)


def scorer_for(features, weights, size=None):
    return make_scorer(Dataset.from_array(IMAGES), ScoreSettings(features=features, weights=str(weights), size=size))


def assert_same(ours, theirs):
    assert np.linalg.norm(ours - theirs.numpy()) < 1e-4 * np.linalg.norm(theirs)


@pytest.fixture(scope="module")
def resnet(tmp_path_factory):
    path = tmp_path_factory.mktemp("weights") / "resnet.pth"
    return stand_in(timm.create_model("resnet10t"), path), path


def test_torchvisions_inception_from_a_file_matches_its_pretrained_preprocessing(tmp_path):
    network = stand_in(inception_v3(transform_input=True, init_weights=False), tmp_path / "w.pth")
    network.fc = torch.nn.Identity()
    scorer = scorer_for("inception", tmp_path / "w.pth")
    resized = functional.interpolate(PIXELS / 255, 299, mode="bilinear")
    assert_same(scorer.embed(IMAGES[:1]), network((resized - MEAN) / STD))
    assert scorer.primary == "frechet_inception"


def test_the_standard_inception_from_a_file_matches_torch_fidelity(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(port, "load_state_dict_from_url", lambda *_, **__: None)
        patch.setattr(port.FeatureExtractorInceptionV3, "load_state_dict", lambda *_: None)
        network = stand_in(port.FeatureExtractorInceptionV3("direct", ["2048"]), tmp_path / "w.pth")
    scorer = scorer_for("fid", tmp_path / "w.pth")
    assert_same(scorer.embed(IMAGES[:1]), network(PIXELS)[0])
    assert scorer.primary == "fid"


def test_a_timm_model_gets_its_own_normalisation_at_the_chosen_size(resnet, tmp_path):
    network, _ = resnet
    safetensors.torch.save_file(network.state_dict(), tmp_path / "no-suffix")
    scorer = scorer_for("timm/resnet10t", tmp_path / "no-suffix", 48)
    resized = functional.interpolate(PIXELS / 255, 48, mode="bilinear")
    assert_same(scorer.embed(IMAGES[:1]), network.forward_features((resized - MEAN) / STD).mean(dim=(2, 3)))
    assert scorer.primary == "frechet_resnet10t.c3_in1k_48px"


def test_an_extractor_serves_a_loss_and_stays_frozen(resnet):
    state = torch.get_rng_state()
    extractor = load_extractor("timm:resnet10t", str(resnet[1]), 32).train()
    assert torch.equal(state, torch.get_rng_state())
    grey = torch.rand(2, 1, 28, 28, requires_grad=True)
    features = extractor(grey)
    features.square().sum().backward()
    assert grey.grad.abs().sum() > 0
    assert all(parameter.grad is None for parameter in extractor.parameters())
    assert_same(features[:1].detach().numpy(), extractor(grey[:1].expand(1, 3, 28, 28)).detach())


def test_other_weights_never_reuse_cached_statistics(resnet, tmp_path):
    weights = resnet[0].state_dict()
    torch.save({**weights, "bn1.bias": weights["bn1.bias"] + 1}, tmp_path / "other.pth")
    for path in (resnet[1], tmp_path / "other.pth"):
        scorer = scorer_for("timm:resnet10t", path, 32)
        assert scorer.score([scorer.embed(IMAGES)])[0].value < 1e-4


@pytest.mark.parametrize(
    ("shape", "width"), [((1, 28, 28), 784), ((3, 32, 32), 768), ((3, 513, 400), 1008), ((3, 1, 5000), 1002)]
)
def test_pixels_are_pooled_to_a_bounded_count(shape, width):
    features = load_extractor("pixels")(torch.full((2, *shape), 0.5))
    torch.testing.assert_close(features, torch.full((2, width), 0.5))


def test_hugging_faces_dinov2_names_become_timms():
    layer = "encoder.layer.3."
    weights = {
        f"{layer}attention.attention.{part}.bias": torch.tensor([value])
        for part, value in (("key", 2), ("query", 1), ("value", 3))
    }
    others = ("embeddings.mask_token", f"{layer}layer_scale2.lambda1", "layernorm.bias")
    renamed = dinov2_for_timm(weights | dict.fromkeys(others, torch.zeros(1)))
    assert list(renamed) == ["blocks.3.attn.qkv.bias", "blocks.3.ls2.gamma", "norm.bias"]
    assert renamed["blocks.3.attn.qkv.bias"].tolist() == [1, 2, 3]


def test_dinov2s_positions_are_resized_as_hugging_face_does(tmp_path):
    weights = timm.create_model("vit_small_patch14_dinov2", img_size=70).state_dict()
    safetensors.torch.save_file(weights, tmp_path / "w")
    grid = weights["pos_embed"][:, 1:].mT.unflatten(2, (5, 5))
    expected = functional.interpolate(grid, 2, mode="bicubic").flatten(2).mT
    torch.testing.assert_close(load_extractor("dinov2", str(tmp_path / "w"), 28).network.pos_embed[:, 1:], expected)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"features": "clip"}, "--features takes pixels"),
        ({"features": "timm:no_such_net"}, "timm has no model"),
        ({"features": "timm:resnet18.no_such_tag"}, "timm has no model"),
        ({"features": "timm:resnet200"}, "timm has no trained"),
        ({"features": "fid", "size": 64}, "fixed input size"),
        ({"features": "dinov2", "size": 64}, "multiple of 14"),
        ({"features": "fid", "weights": "absent.pth"}, "no weights file absent.pth"),
        ({"weights": "w.pth"}, "pixels need no weights"),
    ],
)
def test_wrong_settings_are_refused_with_the_remedy(settings, message):
    with pytest.raises(InputError, match=message):
        make_scorer(Dataset.from_array(np.zeros((4, 8, 8, 3), np.uint8)), ScoreSettings(**settings))


def test_a_cut_off_file_and_another_networks_weights_are_refused(resnet, tmp_path):
    (tmp_path / "cut.pth").write_bytes(resnet[1].read_bytes()[:5000])
    for path in (tmp_path / "cut.pth", resnet[1]):
        with pytest.raises(InputError, match=r"does not hold weights.*eval\.weights"):
            load_extractor("timm:resnet14t", str(path))


def test_a_weights_file_runs_no_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"fc.weight": Trap()}, tmp_path / "w.pth")
    with pytest.raises(InputError, match="not a plain state dict"):
        load_extractor("fid", str(tmp_path / "w.pth"))
    assert not (tmp_path / "ran").exists()


def test_a_missing_package_is_named_with_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "timm.layers", None)
    with pytest.raises(InputError, match="`pip install timm`"):
        load_extractor("dinov2")


def test_a_failed_download_names_the_way_round_it(tmp_path, monkeypatch):
    def offline(*_, **__):
        raise OSError("no route")

    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.setattr(torch.hub, "download_url_to_file", offline)
    with pytest.raises(InputError, match=r"no route.*--set eval\.weights=FILE"):
        load_extractor("inception")


def test_a_download_that_was_cut_off_is_fetched_again_and_then_kept(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    content = safetensors.torch.save({"w": torch.ones(3)})
    source = tmp_path / f"net-{hashlib.sha256(content).hexdigest()[:8]}.pth"
    source.write_bytes(content)
    cached = tmp_path / "hub" / "checkpoints" / source.name
    cached.parent.mkdir(parents=True)
    cached.write_bytes(content[:-4])
    assert download(source.as_uri())["w"].tolist() == [1, 1, 1]
    source.unlink()
    assert download(source.as_uri())["w"].tolist() == [1, 1, 1]
