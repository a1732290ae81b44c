"""The owner's conventions, each against a closed form or diffusers, and the parity check that holds them."""

from itertools import pairwise

import numpy as np
import pytest
import safetensors.torch
import torch
from diffusers import (
    CogVideoXDDIMScheduler,
    DDIMScheduler,
    DDPMScheduler,
    DPMSolverMultistepScheduler,
    UNet2DModel,
)
from torch import nn

import dsrf
from dsrf.importing import ImportSettings, check_import, earlier, wrap_module
from dsrf.models.files import save_model
from dsrf.models.retraining import for_retraining
from dsrf.pairs.maker import PairMaker
from dsrf.pairs.settings import PairSettings
from dsrf_export import export_state_dict

MEAN, STD = 0.5, 0.3
LINEAR = {"shape": (2,), "call": "x,t", "predicts": "noise", "schedule": "linear"}


class Denoiser(nn.Module):
    """The exact prediction for normal data, under a diffusers scheduler's noise levels."""

    def __init__(self, scheduler=None, mean=MEAN, std=STD):
        super().__init__()
        scheduler = scheduler or DDPMScheduler()
        self.mean, self.std = nn.Parameter(torch.tensor(mean)), std
        self.is_v = scheduler.config.prediction_type == "v_prediction"
        self.register_buffer("kept", scheduler.alphas_cumprod.float())

    def forward(self, y, step):
        kept = self.kept[step.long()].view(-1, 1)
        a, s = kept.sqrt(), (1 - kept).sqrt()
        rest = (y - a * self.mean) / (self.std**2 * kept + 1 - kept)
        return a * s * rest - s * (self.mean + self.std**2 * a * rest) if self.is_v else s * rest


class Flow(nn.Module):
    """The exact flow to normal data whose mean is its class plus 1, or 0 with no class."""

    def __init__(self, predicts="velocity", time=lambda t: t):
        super().__init__()
        self.std, self.predicts, self.time = nn.Parameter(torch.tensor(STD)), predicts, time

    def forward(self, x, t, label=None):
        t, mean = self.time(t)[:, None], MEAN
        if label is not None:
            mean = (label @ torch.arange(1.0, 4) if label.ndim == 2 else label + 1)[:, None]
        rest = (x - t * mean) / (t**2 * self.std**2 + (1 - t) ** 2)
        data, noise = mean + t * self.std**2 * rest, (1 - t) * rest
        return {"velocity": data - noise, "data": data, "noise": noise}[self.predicts]


def wrap(network, **flags):
    return wrap_module(network, ImportSettings(**flags))


def checked(network, **flags):
    check_import(wrap_module(network, settings := ImportSettings(**flags)), settings, None, None)


def stepped(network, scheduler, steps, **options):
    def sample(y):
        scheduler.set_timesteps(steps)
        for step in scheduler.timesteps:
            y = scheduler.step(network(y, step.expand(len(y))), step, y, **options).prev_sample
        return y.detach()

    return sample


def ends(model, count=64, **inputs):
    noise = model.noise(0, range(count))
    values = {name: torch.full((count,), value) for name, value in inputs.items()}
    return noise, model.generator(400)(noise, values)


@pytest.mark.parametrize("predicts", ["data", "noise"])
@pytest.mark.parametrize("is_reversed", [False, True])
def test_a_flow_may_predict_either_end(predicts, is_reversed):
    network = Flow(predicts, (lambda t: 1 - t / 1000) if is_reversed else (lambda t: t))
    flags = (
        {"noise_at": 1, "time_scale": 1000} if is_reversed else {"schedule": "straight"} if predicts == "noise" else {}
    )
    noise, rows = ends(wrap(network, shape=(2,), call="x,t", predicts=predicts, temperature=0.5, **flags))
    np.testing.assert_allclose(rows, MEAN + STD * 0.5 * noise, atol=0.02)


@pytest.mark.parametrize(
    "scheduler",
    [
        DDPMScheduler(100, clip_sample=False),
        DDPMScheduler(200, 1e-4, 0.02, trained_betas=np.linspace(1e-4, 0.02, 200).tolist(), clip_sample=False,
                      rescale_betas_zero_snr=True, prediction_type="v_prediction"),
        CogVideoXDDIMScheduler(snr_shift_scale=3.0, clip_sample=False),
    ],
    ids=["short", "listed with zero SNR", "shifted"],
)  # fmt: skip
def test_a_schedule_is_read_as_diffusers_reads_it(scheduler, tmp_path):
    scheduler.save_pretrained(tmp_path)
    model = wrap(Denoiser(scheduler), shape=(2,), call="x,t", schedule=tmp_path / "scheduler_config.json")
    noise, rows = ends(model)
    # A deterministic sampler keeps each value's place in the normal distribution that the last step has.
    kept = float(scheduler.alphas_cumprod[-1])
    kept *= kept**0.5 > 0.1  # With less signal than that, the flow starts at pure noise.
    np.testing.assert_allclose(
        rows, MEAN + STD * (noise - kept**0.5 * MEAN) / (kept * STD**2 + 1 - kept) ** 0.5, atol=0.02
    )
    t, x = torch.linspace(0.5, 0.7, 64), noise
    np.testing.assert_allclose(for_retraining(model)(t, x), model(t, x), atol=1e-4)


def test_a_schedule_can_be_spelt_out():
    scheduler = DDPMScheduler(50, 1e-4, 0.5, "scaled_linear")
    model = wrap(Denoiser(scheduler), **LINEAR | {"schedule": "scaled-linear:0.0001,0.5,50"})
    np.testing.assert_allclose(model.spec.network.diffusion.schedule.signal() ** 2, scheduler.alphas_cumprod, rtol=1e-4)
    with pytest.raises(dsrf.InputError, match=r"as in linear:0.0001,0.02,200"):
        wrap(Denoiser(), **LINEAR | {"schedule": "linear:50"})


def test_clipping_follows_the_scheduler_and_outlasts_retraining(tmp_path):
    (scheduler := DDIMScheduler(clip_sample_range=0.7)).save_pretrained(tmp_path)
    model = wrap(network := Denoiser(), shape=(2,), call="x,t", schedule=tmp_path / "scheduler_config.json")
    noise, rows = ends(model)
    np.testing.assert_allclose(rows, stepped(network, scheduler, 500, use_clipped_model_output=True)(noise), atol=0.01)
    assert ends(for_retraining(model))[1].max() == pytest.approx(0.7)
    assert ends(wrap(network, **LINEAR, clip="0.4,2"))[1].min() == pytest.approx(0.4)


@pytest.mark.parametrize("flags", [{"null": -1}, {"null": 0, "one_hot": True}])
def test_guidance_is_the_owners_and_retraining_drops_it(flags):
    model = wrap(Flow(), shape=(2,), call="x,t,y", classes=3, guidance=3, **flags)
    # The velocity is linear in the mean, so guidance moves that.
    for guided, label, mean in ((model, 1, 6), (model, 3, 0), (for_retraining(model), 1, 2)):
        noise, rows = ends(guided, label=label)
        np.testing.assert_allclose(rows, mean + STD * noise, atol=0.02)
    pairs = PairMaker(model, PairSettings(guidance=2, any_class=0), 0).make(range(300)).tensors
    assert pairs["x1"][pairs["label"] == 1].mean() == pytest.approx(4, abs=0.1)
    late = wrap(Flow(), shape=(2,), call="x,t", classes=3, guidance=3, guidance_interval="0.5,1", **flags)
    t, x, label = torch.tensor([0.4, 0.6]), torch.ones(2, 2), torch.tensor([1, 1])
    np.testing.assert_allclose(late(t, x, label), [for_retraining(model)(t, x, label)[0], model(t, x, label)[1]])


def test_the_pixel_range_is_honoured_and_a_wrong_one_is_doubted(messages, tmp_path, quick):
    class Grey(Flow):
        def forward(self, x, t):
            return super().forward(x.flatten(1), t).view(x.shape)

    (network := Grey()).std.data.fill_(0.05)
    flags, run = {"shape": (1, 8, 8), "call": "x,t"}, dsrf.Run(tmp_path, "cpu")
    path = dsrf.import_model(run, network, {"data.pixel_range": [0, 1]}, **flags)
    assert run.load(path).sample(8, steps=50).mean() == pytest.approx(127.5, abs=2)
    assert not any(one.warning for one in messages) and any("unchecked" in one.text for one in messages)
    for stated, doubt in ((None, "none is black"), ("-0.25,0.25", "well outside the data's range")):
        checked(network, **flags, range=stated)
        assert doubt in messages[-1].text
    pictures = wrap(network, **flags, stretch=True).sample(8, steps=5).reshape(8, -1)
    assert (pictures.min(axis=1) == 0).all() and (pictures.max(axis=1) == 255).all()


def square_grid(network):
    def sample(x):
        times = torch.linspace(0, 1, 21) ** 2
        for now, later in pairwise(times):
            x = x + (later - now) * network(x, now.expand(len(x)))
        return x

    return sample


FLOW = {"shape": (2,), "call": "x,t", "parity": square_grid(Flow()), "parity_steps": 20}
EULER = FLOW | {
    "parity": lambda noise: wrap(Flow(), shape=(2,), call="x,t").generator(5)(0.67 * noise, {}),
    "parity_steps": 5,
}
DDPM_CLIPPED = LINEAR | {"parity": stepped(Denoiser(), DDPMScheduler(clip_sample_range=0.8), 100)}
DDIM = LINEAR | {"parity": stepped(Denoiser(), DDIMScheduler(clip_sample=False), 25)}
CLIPPED = LINEAR | {"parity": stepped(Denoiser(), DDIMScheduler(), 25)}
DPM = LINEAR | {"parity": stepped(Denoiser(), DPMSolverMultistepScheduler(), 25)}
ANCESTRAL = LINEAR | {"parity": stepped(Denoiser(), DDPMScheduler(clip_sample=False), 200)}


@pytest.mark.parametrize(
    ("right", "mistake", "advice"),
    [
        (FLOW, {"noise_at": 1}, "--noise-at"),
        (FLOW, {"time_scale": 1000}, "--time-scale"),
        (FLOW, {"temperature": 0.6}, "--temperature"),
        (EULER | {"temperature": 0.67}, {"temperature": 1}, "match with --temperature 0.67"),
        (DDPM_CLIPPED | {"clip": 0.8}, {"clip": None}, "pile up at the ends"),
        (DDIM, {"predicts": "v"}, "--predicts"),
        (DDIM, {"schedule": "scaled-linear"}, "--schedule"),
        (DDIM, {"clip": 1}, "Give --clip none"),
        (CLIPPED | {"clip": 1}, {"clip": None}, "Give --clip -1,1"),
        (DPM, {"schedule": "cosine"}, "--schedule"),
        (ANCESTRAL, {"schedule": "cosine"}, "As a distribution"),
        (ANCESTRAL, {"temperature": 0.5}, "As a distribution"),
    ],
)
@pytest.mark.filterwarnings("ignore:__array__")  # diffusers' own.
def test_the_parity_check_passes_a_right_import_and_refuses_a_mistake(right, mistake, advice, messages):
    network = Denoiser() if "schedule" in right else Flow()
    checked(network, **right)
    assert "parity check passed" in messages[-1].text
    with pytest.raises(dsrf.InputError, match="not imported") as refusal:
        checked(network, **right | mistake)
    assert advice in str(refusal.value)


def test_parity_sees_swapped_inputs_and_a_channel_in_small_units(tmp_path):
    class Two(nn.Module):
        def __init__(self):
            super().__init__()
            self.units = nn.Parameter(torch.tensor([100, 0.01]))

        def forward(self, x, t, first, second):
            return (self.units * torch.stack([first + second, first - second], dim=1) - x) / (1 - t[:, None]).clamp(
                0.01
            )

    random = np.random.default_rng(0)
    first, second, noise = random.standard_normal(20), random.standard_normal(20), random.standard_normal((20, 2))
    sample = np.stack([100 * (first + second), 0.01 * (first - second)], axis=1)
    np.savez(file := tmp_path / "own.npz", first=first, second=second, noise=noise, sample=sample, steps=4)
    flags = {"shape": (2,), "given": str(file), "parity": file}
    checked(Two(), call="x,t,first,second", **flags)
    with pytest.raises(dsrf.InputError, match="not imported"):
        checked(Two(), call="x,t,second,first", **flags)


@pytest.fixture(scope="module")
def pipeline(tmp_path_factory):
    torch.manual_seed(0)
    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"], "block_out_channels": [8]}
    unet = UNet2DModel(
        4, 1, 1, layers_per_block=1, norm_num_groups=2, add_attention=False, num_class_embeds=3, **blocks
    )
    unet.save_pretrained((folder := tmp_path_factory.mktemp("pipeline")) / "unet")
    DDPMScheduler().save_pretrained(folder / "scheduler")
    return folder


def test_a_diffusers_folder_is_held_to_its_own_scheduler(pipeline, tmp_path, messages):
    run = dsrf.Run(tmp_path / "run", "cpu")
    for mistake in ({"predicts": "v"}, {"time_scale": 1}, {"schedule": "cosine"}, {"clip": "none"}):
        with pytest.raises(dsrf.InputError, match=r"its DDPMScheduler.*not imported"):
            dsrf.import_model(run, pipeline, **mistake)
    assert not run.folder.exists()
    assert run.load(dsrf.import_model(run, pipeline, null=2, guidance=3)).spec.classes == ("0", "1")
    assert any("parity check passed" in one.text for one in messages)
    dsrf.import_model(dsrf.Run(tmp_path / "other", "cpu"), pipeline, predicts="v", parity="none")


def test_an_import_from_before_clipping_was_honoured_still_repeats(pipeline, tmp_path, messages):
    path = dsrf.import_model(run := dsrf.Run(tmp_path, "cpu"), pipeline)
    save_model(old := earlier.as_first_read(run.load(path)), path)
    assert run.load(dsrf.import_model(run, pipeline)).sha256 == old.sha256 and "--overwrite" in messages[-1].text
    assert run.load(dsrf.import_model(dsrf.Run(tmp_path, "cpu", overwrite=True), pipeline)).spec.network.diffusion.clip


@pytest.mark.parametrize("form", ["flat", "nested"])
def test_retrained_weights_go_back_under_their_keys_with_the_call_for_one_step(my_nets, quick, form):
    weights = {f"module.{name}": tensor for name, tensor in my_nets.Net().state_dict().items()}
    host = {f"decoder.{name}": tensor for name, tensor in weights.items()} | {"encoder.table": torch.ones(3)}
    ema = {name: tensor + tensor.is_floating_point() for name, tensor in weights.items()}
    torch.save(host if form == "flat" else {"model": host, "ema": ema, "optimizer": {"step": torch.ones(1)}}, "host.pt")
    flags = {"factory": "my_nets:Swapped", "predicts": "noise", "schedule": "cosine", "time_scale": 1, "clip": 2}
    dsrf.import_model(run := dsrf.Run("run", "cpu", trust_code=True), "host.pt", shape=(2,), call="x,t", **flags)
    dsrf.generate_pairs(run, settings={"pairs.count": 16})
    dsrf.distill(run, settings={"distill.iters": 2, "distill.batch_size": 8, "distill.steps": 2})
    report = export_state_dict(run, "back.pt")
    back = torch.load("back.pt")
    if form == "nested":
        assert list(back) == ["model", "ema"] and list(back["ema"]) == list(ema)
        assert all(torch.equal(tensor, back["model"][f"decoder.{name}"]) for name, tensor in back["ema"].items())
        with pytest.raises(dsrf.InputError, match="nested"):
            export_state_dict(run, "back.safetensors")
        back = back["model"]
    else:
        assert safetensors.torch.load_file(export_state_dict(run, "back.safetensors").path).keys() == host.keys()
    assert list(back) == list(host) and torch.equal(back.pop("encoder.table"), torch.ones(3))
    (network := my_nets.Net().eval()).load_state_dict(
        {name.removeprefix("decoder.module."): back[name] for name in back}
    )
    x = (model := run.load()).noise(0, range(8))
    for step in report.steps:
        x = step.keep * x + step.gain * network(torch.full((8,), step.time), step.scale * x)
    np.testing.assert_allclose(x.detach().clamp(-2, 2), model.sample(8), atol=1e-4)
    assert "clamp(-2, 2)" in report.usage
    with pytest.raises(dsrf.InputError, match=r"host.pt exists already"):
        export_state_dict(run, "host.pt")


def test_a_model_of_dsrfs_own_has_no_keys_to_go_back_to(trained, tmp_path):
    with pytest.raises(dsrf.InputError, match="trained by dsrf"):
        export_state_dict(trained, tmp_path / "back.pt")


def test_the_checks_own_solver_error_does_not_refuse_a_right_import(messages):
    class Wobbling(nn.Linear):
        """It moves nothing in the end. Ten midpoint steps meet the cosine at its troughs alone."""

        def forward(self, t, x):
            return torch.cos(20 * torch.pi * t)[:, None] + 0 * x

    checked(Wobbling(1, 1), shape=(8,), parity=torch.randn_like)
    assert any("The parity check passed. As a distribution" in message.text for message in messages)
