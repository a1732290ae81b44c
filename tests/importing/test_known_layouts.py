import json

import pytest
import torch
from torch.testing import assert_close

from dsrf.errors import InputError
from dsrf.importing import ImportSettings, read_checkpoint
from dsrf.models.files import load_model, save_model


def same(actual, expected):
    assert_close(actual, expected, atol=1e-4, rtol=0)


def halved(weights):
    return {name: tensor / 2 for name, tensor in weights.items()}


def save_rectified_flow(path, raw, averaged):
    shadows = [tensor for name, tensor in averaged.items() if name != "sigmas"]
    model = {f"module.{name}": tensor for name, tensor in raw.items()}
    torch.save({"optimizer": {}, "model": model, "ema": {"decay": 0.9, "shadow_params": shadows}, "step": 1}, path)
    return path


def test_rectified_flow_gives_its_own_velocity_from_the_unnamed_ema(recorded, tmp_path):
    record = recorded("rectified_flow")
    path = save_rectified_flow(tmp_path / "anything.bin", halved(record.weights), record.weights)
    save_model(read_checkpoint(path, ImportSettings(shape=record.shape)), tmp_path / "model.safetensors")
    model = load_model(tmp_path / "model.safetensors")
    same(model(record.t, record.x), record.velocity)
    assert model.spec.lineage[0]["weights"] == "ema.shadow_params"


def test_rectified_flow_raw_weights_never_see_a_time_before_their_first(recorded, tmp_path):
    record = recorded("rectified_flow")
    path = save_rectified_flow(tmp_path / "c.pth", record.weights, halved(record.weights))
    model = read_checkpoint(path, ImportSettings(shape=record.shape, weights="raw"))
    assert record.t[0] == 0.001
    same(model(torch.zeros(1), record.x[:1]), record.velocity[:1])


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda weights: weights.update({"all_modules.0.W": torch.ones(4)}), {}, "Fourier.*--factory"),
        (lambda weights: weights.pop("all_modules.5.Conv_0.weight"), {}, "unknown form"),
        (lambda weights: weights.pop("all_modules.1.bias"), {}, "1 missing"),
        (lambda weights: weights["all_modules.1.bias"].fill_(torch.nan), {}, "NaN"),
        (len, {"noise_at": 1}, "--noise-at cannot apply"),
        (len, {"shape": (1, 8, 8)}, "--shape 3,HEIGHT,WIDTH"),
    ],
)
def test_rectified_flow_refuses_what_it_cannot_reproduce(recorded, tmp_path, change, settings, message):
    weights = recorded("rectified_flow").weights
    change(weights)
    torch.save(weights, tmp_path / "c.pth")
    with pytest.raises(InputError, match=message):
        read_checkpoint(tmp_path / "c.pth", ImportSettings(**settings))


def test_torchcfm_gives_its_own_velocity(recorded, tmp_path, messages):
    record = recorded("torchcfm")
    torch.save({"net_model": halved(record.weights), "ema_model": record.weights, "step": 1}, tmp_path / "c.pt")
    model = read_checkpoint(tmp_path / "c.pt", ImportSettings(shape=record.shape))
    same(model(record.t, record.x), record.velocity)
    assert any("--heads" in message.text for message in messages)


def test_torchcfm_keeps_its_classes_and_takes_the_number_of_heads(recorded, tmp_path):
    record = recorded("torchcfm_conditional")
    torch.save(record.weights, tmp_path / "c.pt")
    model = read_checkpoint(tmp_path / "c.pt", ImportSettings(shape=record.shape, heads=4))
    assert model.spec.classes == ("0", "1", "2")
    same(model(record.t, record.x, torch.tensor([2, 0])), record.velocity)
    with pytest.raises(InputError, match="cannot have 5 heads"):
        read_checkpoint(tmp_path / "c.pt", ImportSettings(heads=5))


@pytest.fixture(scope="module")
def diffusers():
    return pytest.importorskip("diffusers")


def small_unet(diffusers, **changes):
    blocks = {"down_block_types": ("DownBlock2D", "AttnDownBlock2D"), "up_block_types": ("AttnUpBlock2D", "UpBlock2D")}
    return diffusers.UNet2DModel(
        sample_size=(8, 4), block_out_channels=(8, 16), norm_num_groups=4, layers_per_block=1, **blocks, **changes
    ).eval()


@pytest.mark.parametrize("inverted", [False, True])
@torch.no_grad()
def test_a_diffusers_pipeline_samples_as_its_own_scheduler_does(diffusers, tmp_path, inverted):
    unet = small_unet(diffusers)
    scheduler = diffusers.FlowMatchEulerDiscreteScheduler(num_train_timesteps=500, invert_sigmas=inverted)
    small_unet(diffusers).save_pretrained(tmp_path / "unet")
    unet.save_pretrained(tmp_path / "unet_ema")
    scheduler.save_pretrained(tmp_path / "scheduler")
    save_model(read_checkpoint(tmp_path), tmp_path / "model.safetensors")
    model = load_model(tmp_path / "model.safetensors")

    x = noise = torch.randn(2, 3, 8, 4)
    scheduler.set_timesteps(sigmas=[1, 0.75, 0.5, 0.25])
    for time in scheduler.timesteps:
        x = scheduler.step(unet(x, time).sample, time, x).prev_sample
    same(list(model.generator(4).path(noise, {}))[-1], x)


def test_diffusers_old_names_for_attention_are_read(diffusers, tmp_path):
    unet = small_unet(diffusers)
    unet.save_config(tmp_path)
    weights = unet.state_dict()
    for new, old in {"to_q": "query", "to_k": "key", "to_v": "value", "to_out.0": "proj_attn"}.items():
        weights = {name.replace(new, old): tensor for name, tensor in weights.items()}
    torch.save(weights, tmp_path / "diffusion_pytorch_model.bin")
    t, x = torch.rand(2), torch.randn(2, 3, 8, 4)
    same(read_checkpoint(tmp_path, ImportSettings(time_scale=1, noise_at=0))(t, x), unet(x, t).sample)


def test_a_bare_diffusers_unet_takes_the_users_convention(diffusers, tmp_path):
    unet = small_unet(diffusers)
    unet.save_pretrained(tmp_path, safe_serialization=False)
    t, x = torch.rand(2), torch.randn(2, 3, 8, 4)
    model = read_checkpoint(tmp_path / "diffusion_pytorch_model.bin", ImportSettings(time_scale=1, noise_at=0))
    same(model(t, x), unet(x, t).sample)


@pytest.mark.parametrize("stated", [{"noise_at": 0}, {"predicts": "velocity"}])
def test_a_flow_that_was_saved_with_a_diffusion_scheduler_is_read_as_the_user_states(diffusers, tmp_path, stated):
    unet = small_unet(diffusers)
    diffusers.DDPMPipeline(unet, diffusers.DDPMScheduler()).save_pretrained(tmp_path)
    t, x = torch.rand(2), torch.randn(2, 3, 8, 4)
    expected = unet(x, 1000 * t).sample if "noise_at" in stated else -unet(x, 1000 * (1 - t)).sample
    same(read_checkpoint(tmp_path, ImportSettings(**stated))(t, x), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"_class_name": "FluxTransformer2DModel"}, "FluxTransformer2DModel"),
        ({"class_embed_type": "identity"}, "a vector for a class"),
        ({"class_embed_type": "timestep"}, "--classes N"),
        ({"layers_per_block": 2}, "missing from the file"),
        ({"up_block_types": ["UpBlock2D"]}, "cannot build"),
        ({"sample_size": None}, "--shape"),
    ],
)
def test_a_diffusers_config_that_does_not_suit_is_explained(diffusers, tmp_path, change, message):
    small_unet(diffusers).save_pretrained(tmp_path)
    config = tmp_path / "config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | change))
    with pytest.raises(InputError, match=message):
        read_checkpoint(tmp_path)
