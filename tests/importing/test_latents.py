"""Latent models: diffusers' pipelines against themselves, and runs with an autoencoder that has a closed form."""

import json
import shutil
import sys
from pathlib import Path

import diffusers
import numpy as np
import onnx
import pytest
import torch
from typer.testing import CliRunner

import dsrf
from dsrf.importing import ImportSettings, read_checkpoint
from dsrf.importing.autoencoder import open_autoencoder
from dsrf.interrupts import Interrupted
from dsrf.metrics.linear_decoder import LinearDecoder
from dsrf.models import autoencoders
from dsrf_cli.main import app
from dsrf_export import Sampler, export_onnx

HAAR = """
import torch
from torch import nn

calls = []


class Haar(nn.Module):
    # A latent is three times the mean of four pixels in [0, 1], plus 2. Its decoder has layers that do nothing.
    pixel_range = (0, 1)

    def __init__(self, gain=3.0):
        super().__init__()
        self.gain, self.layers = nn.Buffer(torch.tensor(gain)), nn.Sequential()
        for sizes in ((1, 32), (32, 32), (32, 1)):
            self.layers.append(nn.Conv2d(*sizes, 3, padding=1, bias=False))
            nn.init.dirac_(self.layers[-1].weight)

    def encode(self, pictures):
        calls.append(len(pictures) * bool(pictures.std()))  # A trial of the size is blank.
        return self.gain * nn.functional.avg_pool2d(self.layers(pictures), 2) + 2

    def decode(self, latents):
        return self.layers(nn.functional.interpolate((latents - 2) / self.gain, scale_factor=2))


def dim(): return Haar(3.3)
"""
SMALL = {"minutes": None, "train.iters": 4, "pairs.count": 32, "distill.iters": 2, "refine": None}
SMALL |= {"eval.count": 16, "eval.features": "pixels", "eval.nfe": [1], "network.width": 8}


def vae(**changes):
    return diffusers.AutoencoderKL(
        down_block_types=["DownEncoderBlock2D"] * 2,
        up_block_types=["UpDecoderBlock2D"] * 2,
        block_out_channels=[4, 4],
        norm_num_groups=2,
        mid_block_add_attention=False,
        **changes,
    ).eval()


@pytest.fixture(scope="module")
def dit(tmp_path_factory):
    torch.manual_seed(0)
    sizes = {"num_attention_heads": 1, "attention_head_dim": 8, "num_layers": 1, "sample_size": 4, "out_channels": 8}
    parts = diffusers.DiTTransformer2DModel(**sizes).eval(), vae(scaling_factor=4.0, shift_factor=0.3)
    diffusers.DiTPipeline(*parts, diffusers.DDIMScheduler()).save_pretrained(folder := tmp_path_factory.mktemp("dit"))
    index, names = folder / "model_index.json", {"0": "tench, Tinca", "1": "crane", "2": "crane"}
    index.write_text(json.dumps(json.loads(index.read_text()) | {"id2label": names}))
    return folder


@pytest.fixture
def haar(tmp_path, monkeypatch):
    (tmp_path / "haar.py").write_text(HAAR)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DSRF_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(autoencoders, "_opened", {})
    blocks = np.random.default_rng(0).integers(60, 200, (260, 4, 4, 1), np.uint8)
    np.save("data.npy", blocks.repeat(2, axis=1).repeat(2, axis=2))
    yield {"data.path": "data.npy", "autoencoder.path": "haar:Haar", **SMALL}
    sys.modules.pop("haar", None)


def test_a_dit_pipeline_passes_its_own_parity_check_and_exports_with_its_decoder(dit, tmp_path, messages, no_page):
    for folder, flags in (("plain", {"guidance": 1}), ("run", {})):
        dsrf.import_model(run := dsrf.Run(tmp_path / folder, "cpu"), dit, **flags)
    passed = [one.text for one in messages if "parity check passed" in one.text]
    assert "DiTPipeline at guidance 1" in passed[0] and "DiTPipeline at guidance 4" in passed[1]
    with pytest.raises(dsrf.InputError, match="not imported"):
        dsrf.import_model(dsrf.Run(tmp_path / "wrong", "cpu"), dit, predicts="v")
    assert run.load().spec.classes[:3] == ("tench", "1", "2") and not run.load().network.training

    sizes = {"pairs.guidance": 2, "pairs.count": 16, "distill.iters": 2, "eval.count": 8, "eval.nfe": [1]}
    report = dsrf.run_all(run, None, sizes, export=export_onnx)
    assert json.loads((run.pairs_path("reflow-1") / "manifest.json").read_text())["guidance"] == 2
    graph = onnx.load(report.export).graph
    assert [one.name for one in graph.input] == ["noise", "label"]
    pictures = Sampler(report.export).sample(2, label="tench")
    assert pictures.shape == (2, 8, 8, 3) and pictures.dtype == np.uint8
    assert np.abs(pictures.astype(int) - run.load().sample(2, label=0)).max() <= 1
    assert len(list((run.folder / "models" / "autoencoders").iterdir())) == 1


@pytest.mark.filterwarnings("ignore")
def test_a_latent_unet_gives_its_pipelines_pictures(tmp_path):
    torch.manual_seed(0)
    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"], "block_out_channels": [4]}
    unet = diffusers.UNet2DModel(4, 3, 3, layers_per_block=1, norm_num_groups=2, add_attention=False, **blocks)
    vqvae = diffusers.VQModel(
        block_out_channels=[4], norm_num_groups=2, mid_block_add_attention=False, scaling_factor=300
    )
    scheduler = diffusers.DDIMScheduler(clip_sample=False, prediction_type="v_prediction")
    (pipeline := diffusers.LDMPipeline(vqvae, unet, scheduler)).save_pretrained(tmp_path / "ldm")

    def own(noise):
        noise.copy_(torch.randn(noise.shape, generator=torch.Generator().manual_seed(0)))
        pictures = pipeline(len(noise), torch.Generator().manual_seed(0), 0.0, 4, "np").images
        return (255 * pictures).round().astype(np.uint8)

    dsrf.import_model(dsrf.Run(tmp_path / "run", "cpu"), tmp_path / "ldm", parity=own, parity_steps=4)
    assert read_checkpoint(tmp_path / "ldm" / "unet").spec.space.row_shape == (4, 4, 3)


def test_a_pipeline_with_a_text_encoder_is_refused_with_the_way_in(dit, tmp_path):
    index = shutil.copytree(dit, tmp_path / "text") / "model_index.json"
    index.write_text(json.dumps(json.loads(index.read_text()) | {"text_encoder": ["transformers", "CLIPTextModel"]}))
    with pytest.raises(dsrf.InputError, match=r"runs no text encoder.*named input"):
        read_checkpoint(index.parent, ImportSettings())


@torch.no_grad()
def test_diffusers_autoencoders_are_scaled_as_their_configs_say(tmp_path):
    sides = {f"{part}_block_out_channels": (4, 4) for part in ("encoder", "decoder")}
    tiny = diffusers.AutoencoderTiny(**sides, num_encoder_blocks=(1, 1), num_decoder_blocks=(1, 1))
    (kl := vae(scaling_factor=0.5, shift_factor=0.2)).save_pretrained(tmp_path / "pipeline" / "vae")
    tiny.save_pretrained(tmp_path / "tiny")
    pictures, latents = torch.rand(2, 3, 8, 8) * 2 - 1, torch.randn(2, 4, 4, 4)
    for folder, encoded, decoded in (
        ("pipeline", (kl.encode(pictures).latent_dist.mode() - 0.2) * 0.5, kl.decode(latents / 0.5 + 0.2).sample),
        ("tiny", tiny.encode(pictures).latents, tiny.decode(latents).sample),
    ):
        module = open_autoencoder(str(tmp_path / folder)).module
        torch.testing.assert_close((module.encode(pictures), module(latents)), (encoded, decoded))


def test_a_run_encodes_once_resumes_and_reports_pictures(haar, signal_at, small_resnet):
    run, settings = dsrf.Run("run", "cpu"), haar | {"refine": {"iters": 2, "batch_size": 4, "reference_count": 8}}
    with signal_at("Training base", 2), pytest.raises(Interrupted):
        dsrf.run_all(run, None, settings)
    assert sum(sys.modules["haar"].calls) == 234
    report = dsrf.run_all(run, None, settings)
    assert sum(sys.modules["haar"].calls) == 234 + 16 + 16  # The scores and the report add reconstructions.

    space, rows = run.load().spec.space, torch.from_numpy(np.load("data.npy"))
    states = space.encode(rows)
    assert states.shape[1:] == (1, 4, 4) and abs(states.mean()) < 0.1 and states.std() == pytest.approx(1, abs=0.1)
    assert (space.decode(states).int() - rows).abs().max() <= 2  # The encoder may work in bf16.
    assert {"base", "refined", "reconstructions"} <= {score.model for score in report.scores}
    assert "reconstructions" in report.page.read_text()

    autoencoders._opened.clear()
    with pytest.raises(dsrf.InputError, match="--trust-code"):
        dsrf.Run("run", "cpu").load()
    with pytest.raises(dsrf.InputError, match="--trust-code"):
        dsrf.run_all(dsrf.Run("run", "cpu"))
    with pytest.raises(dsrf.InputError, match=r"autoencoder haar:dim has changed"):
        dsrf.run_all(run, None, {"autoencoder.path": "haar:dim"})
    shutil.rmtree("run/models/autoencoders")
    with pytest.raises(dsrf.InputError, match="weights are missing"):
        dsrf.load_model(report.model, trust_code=True)
    dsrf.train(run, None, settings)
    autoencoders._opened.clear()
    assert dsrf.load_model(report.model, trust_code=True).sample(1).shape == (1, 8, 8, 1)


def test_the_linear_decoder_is_exact_for_a_linear_autoencoder(haar):
    model = dsrf.load_model(dsrf.train(dsrf.Run("run", "cpu"), None, haar), trust_code=True)
    space, (fitted, new) = model.spec.space, torch.randn(2, 50, 1, 4, 4, generator=torch.Generator().manual_seed(0))
    decoder = LinearDecoder.fit(fitted, space.pixels(fitted, rough=False))
    assert torch.allclose(decoder(new), space.pixels(new, rough=False), atol=2e-3)


@pytest.mark.parametrize(("decoder", "is_in_each_step"), [("linear", False), ("full", True)])
def test_refinement_runs_the_full_decoder_only_if_asked(haar, small_resnet, monkeypatch, decoder, is_in_each_step):
    dsrf.train(run := dsrf.Run("run", "cpu"), None, haar)
    own, with_gradients = (module := sys.modules["haar"].Haar).decode, []
    monkeypatch.setattr(module, "decode", lambda self, z: with_gradients.append(z.requires_grad) or own(self, z))
    settings = {"refine": {"iters": 2, "batch_size": 4, "reference_count": 8, "decoder": decoder}}
    assert np.ptp(dsrf.load_model(dsrf.refine(run, settings=settings), trust_code=True).sample(2, seed=0))
    assert any(with_gradients) == is_in_each_step


def test_encoding_goes_on_where_it_stopped(haar):
    def stop(event):
        if isinstance(event, dsrf.Progress) and (event.task, event.done) == ("Encoding", 100):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), dsrf.reporting_to(stop):
        dsrf.train(run := dsrf.Run("run", "cpu"), None, haar)
    assert len(list(Path("cache/latents").rglob("*.safetensors"))) == 3
    dsrf.train(run, None, haar)
    assert sum(sys.modules["haar"].calls) == 234


@pytest.mark.parametrize(
    ("shape", "name", "message"),
    [
        ((8, 8, 3), "haar:Haar", "takes 1 channel"),
        ((9, 9, 1), "haar:Haar", "into ones of 8 x 8 and 1. Give --size 8"),
        ((8, 8, 1), "nowhere", "nowhere does not exist"),
        ((8, 8, 1), "torch.nn:Identity", "no encode method"),
        ((8,), "haar:Haar", "is for images"),
    ],
)
def test_an_autoencoder_that_does_not_fit_is_named_before_any_training(haar, shape, name, message):
    np.save("data.npy", np.random.default_rng(0).integers(256, size=(30, *shape), dtype=np.uint8))
    result = CliRunner().invoke(app, ["run", "--data", "data.npy", "--autoencoder", name], catch_exceptions=False)
    assert result.exit_code == 2 and message in " ".join(result.output.split()) and not Path("dsrf-run/models").exists()


def test_a_large_export_has_external_data_and_covers_its_decoder_in_low_precision(haar, monkeypatch, messages):
    monkeypatch.setattr("dsrf_export.graph.storage.LARGEST_FILE", 1000)
    model = dsrf.load_model(dsrf.train(dsrf.Run("run", "cpu"), None, haar))
    for precision, steps, dtype in (("fp16", 1, onnx.TensorProto.FLOAT16), ("int8", 2, onnx.TensorProto.INT8)):
        other = {"autoencoder": "haar:dim"} if steps == 2 else {}
        report = export_onnx(model, "out/large.onnx", steps, precision=precision, overwrite=True, **other)
        data, graph = sorted(Path("out").iterdir())
        assert data.name.endswith(".onnx.data") and report.size == data.stat().st_size + graph.stat().st_size
        assert any(one.data_type == dtype and one.dims == [32, 32, 3, 3] for one in onnx.load(graph).graph.initializer)
        wanted = model.sample(16, steps=steps) * (3 / 3.3 if other else 1)
        assert np.abs(Sampler(graph).sample(16) - wanted).mean() < 2
    assert any("pictures of haar:dim differ" in one.text and not one.warning for one in messages)
