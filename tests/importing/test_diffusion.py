import json

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from dsrf.errors import InputError
from dsrf.importing import ImportSettings, prediction_warning, read_checkpoint, wrap_module
from dsrf.models.files import load_model, save_model
from dsrf.models.retraining import for_retraining
from dsrf_export import export_onnx

MEAN, SPREAD = torch.tensor([1.0, -0.5, 0.0, 2.0]), torch.tensor([0.2, 0.5, 1.0, 1.5])
NOISE = torch.randn(64, 4, generator=torch.Generator().manual_seed(0))
GRID = np.cos((np.arange(1001) / 1000 + 0.008) / 1.008 * np.pi / 2) ** 2
BETAS = {
    "linear": np.linspace(1e-4, 0.02, 1000),
    "scaled-linear": np.linspace(0.00085**0.5, 0.012**0.5, 1000) ** 2,
    "cosine": np.minimum(1 - GRID[1:] / GRID[:-1], 0.999),
}


class Denoiser(nn.Module):
    """The exact prediction for Gaussian data from `y = a data + s noise`, in a diffusion model's own terms."""

    def __init__(self, predicts, schedule, mean=MEAN, spread=SPREAD, index=None):
        super().__init__()
        self.predicts, self.index, self.edm = predicts, index, schedule == "edm"
        self.mean, self.spread = nn.Parameter(mean.clone()), nn.Parameter(spread.clone())
        self.register_buffer("kept", torch.tensor(np.cumprod(1 - BETAS.get(schedule, np.zeros(1)))).float())

    def levels(self, time):
        if self.edm:
            return torch.ones_like(time), time
        if self.index:
            kept = self.kept[self.index(time)]
        else:
            below = time.floor().clamp(max=998).long()
            kept = torch.lerp(self.kept[below], self.kept[below + 1], (time - below).clamp(max=1))
        return kept.sqrt(), (1 - kept).sqrt()

    def forward(self, time, y):
        a, s = (level[:, None] for level in self.levels(time))
        whitened = (y - a * self.mean) / ((a * self.spread) ** 2 + s**2)
        data, noise = self.mean + a * self.spread**2 * whitened, s * whitened
        return {"data": data, "noise": noise, "v": (a * noise - s * data) / (a**2 + s**2).sqrt()}[self.predicts]


def imported(module, **settings):
    return wrap_module(module, ImportSettings(shape=(4,), **settings))


def midpoint(model, x, steps, *label):
    for step in range(steps):
        t = torch.full((len(x),), step / steps)
        x = x + model(t + 0.5 / steps, x + model(t, x, *label) / (2 * steps), *label) / steps
    return x


def assert_gaussian(model, *label, mean=MEAN):
    assert_close(midpoint(model, NOISE, 50, *label), mean + SPREAD * NOISE, atol=0.05, rtol=0)


@pytest.mark.parametrize("schedule", [*BETAS, "edm"])
@pytest.mark.parametrize("predicts", ["noise", "data", "v"])
def test_an_exact_denoiser_of_a_gaussian_integrates_to_it(predicts, schedule):
    model = imported(Denoiser(predicts, schedule), predicts=predicts, schedule=schedule)
    assert_gaussian(model)
    assert prediction_warning(model) is None


@pytest.mark.parametrize("index", [lambda step: step, torch.Tensor.long], ids=["a table", "truncation"])
def test_a_network_that_takes_only_whole_steps_gets_the_nearest(index, tmp_path):
    module = Denoiser("noise", "linear", index=index)
    save_model(imported(module, predicts="noise", schedule="linear"), tmp_path / "model.safetensors")
    model = load_model(tmp_path / "model.safetensors", module=module)
    assert model.spec.network.diffusion.whole_steps
    assert_gaussian(model)


def test_a_learned_variance_is_left_out_and_the_class_and_a_rescaled_step_are_passed():
    class Improved(Denoiser):
        def forward(self, y, time, label):
            a, _ = self.levels(1000 * time)
            noise = super().forward(1000 * time, y - (a * label)[:, None])
            return torch.cat([noise, torch.full_like(noise, 7)], dim=1)

    settings = {"predicts": "noise", "schedule": "cosine", "call": "x,t", "time_scale": 1, "classes": 2}
    model, label = imported(Improved("noise", "cosine"), **settings), torch.arange(len(NOISE)) % 2
    assert_gaussian(model, label, mean=MEAN + label[:, None])
    with pytest.raises(InputError, match="never learned to do without its label"):
        model(torch.zeros(1), NOISE)


FILES = {
    "betas.npy": lambda path, betas: np.save(path, betas),
    "kept.txt": lambda path, betas: np.savetxt(path, np.cumprod(1 - betas)),
    "betas.json": lambda path, betas: path.write_text(json.dumps(betas.tolist())),
    "scheduler.json": lambda path, betas: path.write_text(json.dumps({"trained_betas": betas.tolist()})),
    "trainer.pt": lambda path, betas: torch.save({"ema": {"betas": torch.tensor(betas).float()}}, path),
}


@pytest.mark.parametrize("name", FILES)
def test_a_schedule_may_come_from_a_file(name, tmp_path):
    FILES[name](tmp_path / name, BETAS["cosine"])
    assert_gaussian(imported(Denoiser("v", "cosine"), predicts="v", schedule=tmp_path / name))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"predicts": "noise"}, "Give --schedule"),
        ({"schedule": "linear"}, "Give --predicts"),
        ({"predicts": "velocity", "schedule": "linear"}, "--schedule cannot apply"),
        ({"predicts": "noise", "schedule": "linaer"}, "neither a file nor"),
        ({"predicts": "noise", "schedule": "linear", "noise_at": 1}, "--noise-at cannot apply"),
        ({"predicts": "noise", "schedule": "edm", "time_scale": 80}, "--time-scale cannot apply"),
        ({"predicts": "noise", "schedule": "sigmas.txt"}, "holds no schedule"),
    ],
)
def test_flags_that_do_not_describe_a_diffusion_model_are_refused(settings, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("sigmas.txt", np.linspace(0.01, 80, 10))
    with pytest.raises(InputError, match=message):
        imported(Denoiser("noise", "linear"), **settings)


@pytest.mark.parametrize("schedule", BETAS)
@pytest.mark.parametrize("flags", [{}, {"time_scale": 1000, "noise_at": 1}])
def test_a_noise_predictor_that_is_read_as_a_flow_is_noticed(schedule, flags):
    assert "--predicts noise" in prediction_warning(imported(Denoiser("noise", schedule), **flags))


@pytest.mark.parametrize("spread", [0.1, 0.5, 0.7, 0.75, 0.8, 0.9, 1.0, 2.0])
def test_a_flow_is_not_taken_for_a_noise_predictor(spread):
    class Flow(nn.Linear):
        def forward(self, time, x):
            t = 1 - time[:, None] / 1000
            return (1 - t - t * spread**2) / ((1 - t) ** 2 + (t * spread) ** 2) * x

    assert prediction_warning(imported(Flow(1, 1), time_scale=1000, noise_at=1)) is None


@pytest.mark.parametrize("schedule", ["linear", "edm"])
@pytest.mark.parametrize(("true", "stated"), [("noise", "data"), ("noise", "v"), ("data", "noise"), ("v", "noise")])
def test_a_wrong_prediction_is_noticed(true, stated, schedule):
    assert "--predicts" in prediction_warning(imported(Denoiser(true, schedule), predicts=stated, schedule=schedule))


@pytest.mark.parametrize("predicts", ["noise", "data", "v"])
def test_retraining_multiplies_the_networks_error_by_little_and_tells_all_times_apart(predicts, tmp_path):
    class Erring(Denoiser):
        def forward(self, time, y):
            self.told = time.clone()
            return super().forward(time, y) + self.error

    module = Erring(predicts, "linear")
    module.error = nn.Parameter(torch.zeros(()))
    teacher = imported(module, predicts=predicts, schedule="linear")
    save_model(for_retraining(for_retraining(teacher)), tmp_path / "model.safetensors")
    model = load_model(tmp_path / "model.safetensors", module=module)
    t = torch.linspace(0, 1, len(NOISE))
    exact, middle = model(t, NOISE), (t >= 0.5) & (t <= 0.8)
    assert (model.network.inner.told.diff() < 0).all()
    assert_close(exact[middle], teacher(t, NOISE)[middle])
    assert_close(exact, for_retraining(teacher)(t, NOISE))
    model.network.inner.error += 0.01
    assert (model(t, NOISE) - exact).abs().max() <= 0.101
    assert (model(t, NOISE) - exact)[t < 0.25].abs().max() <= 0.031


@pytest.fixture(scope="module")
def diffusers():
    return pytest.importorskip("diffusers")


def tiny_unet(diffusers, **changes):
    torch.manual_seed(0)
    blocks = {"down_block_types": ("DownBlock2D",), "up_block_types": ("UpBlock2D",), "block_out_channels": (8,)}
    sizes = {"sample_size": 4, "in_channels": 1, "out_channels": 1, "norm_num_groups": 4, "layers_per_block": 1}
    return diffusers.UNet2DModel(**blocks, **sizes | changes).eval()


@pytest.mark.parametrize(
    ("unet_config", "config"),
    [
        ({}, {}),
        ({"out_channels": 2}, {"beta_schedule": "squaredcos_cap_v2", "variance_type": "learned_range"}),
        ({"num_class_embeds": 3}, {"beta_schedule": "scaled_linear", "prediction_type": "sample"}),
        ({}, {"beta_schedule": "sigmoid", "prediction_type": "v_prediction", "rescale_betas_zero_snr": True}),
        ({"time_embedding_type": "learned", "num_train_timesteps": 400}, {"num_train_timesteps": 400}),
    ],
)
@torch.no_grad()
def test_a_pipeline_predicts_the_data_that_its_own_scheduler_does(diffusers, tmp_path, unet_config, config):
    unet, scheduler = tiny_unet(diffusers, **unet_config), diffusers.DDPMScheduler(clip_sample=False, **config)
    diffusers.DDPMPipeline(unet, scheduler).save_pretrained(tmp_path)
    save_model(read_checkpoint(tmp_path), tmp_path / "model.safetensors")
    model = load_model(tmp_path / "model.safetensors")
    y, label = torch.randn(2, 1, 4, 4), torch.tensor([2, 0]) if model.spec.classes else None
    for step in (10, 150, 390):
        a, s = scheduler.alphas_cumprod[step].sqrt(), (1 - scheduler.alphas_cumprod[step]).sqrt()
        signal, noise = model.spec.network.diffusion.start  # A short schedule's flow starts at its last step.
        t = 1 - 1 / (1 + noise * a / s - signal)
        x = y * (1 - t) * noise / s
        theirs = scheduler.step(unet(y, step, label).sample, step, y).pred_original_sample
        assert_close(x + (1 - t) * model(t[None], x, label), theirs, atol=2e-3, rtol=0)


@pytest.mark.parametrize("prediction", ["epsilon", "v_prediction"])
@torch.no_grad()
def test_a_pipeline_with_edms_preconditioning_steps_as_its_own_scheduler_does(diffusers, tmp_path, prediction):
    unet, scheduler = tiny_unet(diffusers), diffusers.EDMEulerScheduler(sigma_data=0.7, prediction_type=prediction)
    diffusers.DDPMPipeline(unet, scheduler).save_pretrained(tmp_path)
    model, y = read_checkpoint(tmp_path), 80 * torch.randn(2, 1, 4, 4)
    scheduler.set_timesteps(4)
    for time, sigma in zip(scheduler.timesteps, scheduler.sigmas, strict=False):
        theirs = scheduler.step(unet(scheduler.scale_model_input(y, time), time).sample, time, y)
        t = 1 / (1 + sigma)
        assert_close(t * y + (1 - t) * model(t[None], t * y), theirs.pred_original_sample, atol=1e-3, rtol=0)
        y = theirs.prev_sample


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"thresholding": True}, "sets thresholding to True"),
        ({"snr_gamma": 3.0}, "sets snr_gamma"),
        ({"timestep_type": "continuous"}, "sets timestep_type"),
        ({"beta_schedule": "laplace"}, "sets beta_schedule"),
        ({"prediction_type": "score"}, "sets prediction_type"),
        ({"beta_end": 2}, "beta_end is 2"),
        ({"_class_name": "ScoreSdeVeScheduler"}, "names ScoreSdeVeScheduler"),
    ],
)
def test_a_scheduler_that_cannot_be_honoured_is_refused_by_name_unless_flags_replace_it(
    diffusers, tmp_path, config, message
):
    tiny_unet(diffusers).save_pretrained(tmp_path)
    (tmp_path / "scheduler_config.json").write_text(json.dumps({"_class_name": "DDPMScheduler"} | config))
    with pytest.raises(InputError, match=message):
        read_checkpoint(tmp_path)
    flags = ImportSettings(predicts="v", schedule="cosine")
    assert read_checkpoint(tmp_path, flags).spec.network.diffusion.schedule.curve == "cosine"


@pytest.mark.parametrize("name", ["DDIM", "PNDM", "DPMSolverMultistep", "UniPCMultistep", "EulerDiscrete", "SASolver"])
def test_the_samplers_of_one_training_give_one_model(diffusers, tmp_path, name):
    getattr(diffusers, f"{name}Scheduler").from_config({"clip_sample": False}).save_pretrained(tmp_path)
    assert_gaussian(imported(Denoiser("noise", "linear"), schedule=tmp_path / "scheduler_config.json"))


@pytest.mark.parametrize("part", [".", "unet"])
def test_a_latent_pipeline_without_its_autoencoder_is_refused_by_name(diffusers, tmp_path, part):
    tiny_unet(diffusers).save_pretrained(tmp_path / "unet")
    index = {"_class_name": "LDMPipeline", "vqvae": ["diffusers", "VQModel"]}
    (tmp_path / "model_index.json").write_text(json.dumps(index))
    with pytest.raises(InputError, match="vqvae does not exist"):
        read_checkpoint(tmp_path / part)


def test_a_diffusion_models_export_samples_the_gaussian(tmp_path):
    model = imported(Denoiser("noise", "linear"), predicts="noise", schedule="linear")
    session = onnxruntime.InferenceSession(export_onnx(model, tmp_path / "model.onnx", steps=200).path)
    samples = session.run(None, {"noise": NOISE.numpy()})[0]
    np.testing.assert_allclose(samples, MEAN + SPREAD * NOISE, atol=0.05)


def test_a_schedulers_file_may_start_with_a_byte_order_mark(diffusers, tmp_path):
    diffusers.DDPMScheduler(clip_sample=False).save_pretrained(tmp_path)
    file = tmp_path / "scheduler_config.json"
    file.write_text(file.read_text(), "utf-8-sig")
    assert_gaussian(imported(Denoiser("noise", "linear"), schedule=file))
