"""Each tutorial's commands and code run as written, on stand-ins for its downloads and with the counts cut down."""

import re
import shlex
import struct
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

import dsrf
from dsrf.pipeline.stored_plan import read_plan
from dsrf_cli.main import app

TUTORIALS = Path(__file__).parents[2] / "docs" / "tutorials"
BRIEF = ["minutes=none", "pairs.count=32", "distill.iters=2", "eval.count=32"]
SMALL_IMAGES = ["refine={iters=2,batch_size=4,reference_count=16}", "eval.reference_count=16", "eval.features=pixels"]


@pytest.fixture
def follow(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, *settings):
        names = {}
        page = (TUTORIALS / f"{name}.md").read_text()
        for language, code in re.findall(r"^```(sh|python)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
            if language == "python":
                exec(code, names)
                continue
            for program, *arguments in map(shlex.split, code.replace("\\\n", " ").splitlines()):
                assert program == "dsrf"
                arguments += [f"--set={setting}" for setting in settings if arguments[0] == "run"]
                result = CliRunner().invoke(app, arguments, catch_exceptions=False)
                assert result.exit_code == 0, result.output
        return names

    return run


def test_pictures(follow, small_resnet):
    Path("fashion-mnist").mkdir()
    pixels = np.random.default_rng(0).integers(0, 256, (660, 8, 8), np.uint8)
    Path("fashion-mnist/train-images-idx3-ubyte").write_bytes(struct.pack(">4i", 0x803, 660, 8, 8) + pixels.tobytes())
    names = follow("pictures", *BRIEF, *SMALL_IMAGES, "train.iters=2", "network.width=8")
    assert (names["pictures"].shape, names["pictures"].dtype) == ((16, 8, 8, 1), np.uint8)
    assert len(list(Path("more-photos").iterdir())) == 500


def test_table(follow):
    random = np.random.default_rng(0)
    rows = (f"{'AB'[at % 2]},{random.integers(3000, 5000)},{random.choice(['MALE', 'FEMALE', ''])}" for at in range(99))
    Path("penguins.csv").write_text("\n".join(["species,body_mass_g,sex", *rows]))
    follow("table", *BRIEF, "train.iters=2", "network={width=8,depth=1}")
    header, *lines = Path("synthetic.csv").read_text().splitlines()
    assert (header, len(lines)) == ("species,body_mass_g,sex", 5000)


def test_diffusion(follow, small_resnet, monkeypatch):
    diffusers = pytest.importorskip("diffusers")
    blocks = {"down_block_types": ("DownBlock2D",), "up_block_types": ("UpBlock2D",), "block_out_channels": (8,)}
    unet = diffusers.UNet2DModel(sample_size=8, norm_num_groups=4, layers_per_block=1, **blocks)
    diffusers.DDPMPipeline(unet, diffusers.DDPMScheduler()).save_pretrained("google/ddpm-cifar10-32")
    np.savez("cifar10.npz", images=np.random.default_rng(0).integers(0, 256, (64, 8, 8, 3), np.uint8))
    follow("diffusion", *BRIEF, *SMALL_IMAGES, "distill.batch_size=4")
    assert Image.open("one-step.png").mode == Image.open("ddpm/imported.png").mode == "RGB"
    config = read_plan(dsrf.Run("ddpm", "cpu")).config
    assert (config.holdout, config.refine.adversarial) == (0.1, 0)  # What the page's scores were measured with.


def test_conditional(follow):
    names = follow("conditional", *BRIEF, "train.iters=2", "network.width=8", "refine={iters=2,reference_count=64}")
    assert np.isfinite(names["paths"]).all() and Path("paths.png").exists()


def test_checkerboard(follow):
    small = ["network.width=8", "train.iters=2", "reflow.iters=2", "pairs.count=32", "eval={count=32,nfe=[1,2]}"]
    follow("checkerboard", *small, "distill.iters=2", "compare.vanilla.pairs.count=32", "compare.paper.pairs.count=32")
    assert Path("dsrf-demo/report/figures/paths-projected.png").exists()


def test_policy(follow):
    store, random = pytest.importorskip("zarr").open_group("pusht.zarr", mode="w"), np.random.default_rng(0)
    for name, shape in {"action": (2,), "keypoint": (9, 2), "state": (5,)}.items():
        store[f"data/{name}"] = random.uniform(0, 512, (200, *shape)).astype(np.float32)
    store["meta/episode_ends"] = np.arange(25, 201, 25)
    names = follow("policy", *BRIEF, "train.iters=2", "network={width=8,blocks=1}")
    assert names["chunk"].shape == (16, 2) and Path("pusht/report/figures/samples.png").exists()
