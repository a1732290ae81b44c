"""A short run for each kind of data, on made-up files and random networks, so that nothing is downloaded."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import timm
import torch
from safetensors.torch import save_file
from torch import Tensor, nn

Settings = dict[str, Any]

_STAGES = ("train", "reflow", "distill", "refine")
_ROWS = 256
BRIEF: Settings = {
    **{f"{stage}.{key}": value for stage in _STAGES for key, value in {"iters": 20, "warmup": 2}.items()},
    **{f"{stage}.batch_size": 16 for stage in _STAGES},
    **{"minutes": "none", "compare": "none", "reflow.rounds": 1, "pairs.count": 128, "eval.count": 128},
}


class Autoencoder(nn.ConvTranspose2d):
    def __init__(self) -> None:
        torch.manual_seed(0)
        super().__init__(2, 3, 2, 2)

    def encode(self, pictures: Tensor) -> Tensor:
        return nn.functional.conv2d(pictures, self.weight, stride=2)


class Masked(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layer = nn.Conv1d(4, 2, 3, padding=1)

    def forward(self, x: Tensor, t: Tensor, prior: Tensor, valid: Tensor) -> Tensor:
        return self.layer(torch.cat([x, prior], dim=1) * valid[:, None]).tanh() + (2 * t[:, None, None] - 1) * x


def images(folder: Path, random: np.random.Generator) -> Settings:
    pictures = random.integers(256, size=(_ROWS, 16, 16, 3), dtype="u1")
    np.savez(folder / "images.npz", images=pictures, labels=np.arange(_ROWS) % 2)
    save_file(timm.create_model("resnet50", zero_init_last=False).state_dict(), folder / "resnet50.safetensors")
    search = {"pairs.correction": "search", "pairs.correction.ranking": "gradient", "pairs.correction.probes": 1}
    offline = {"eval.features": "pixels", "refine.weights": "resnet50.safetensors"}
    small = {"network.width": 16, "pairs.solver.steps": 4}
    return {"data.path": "images.npz", "train.conditional": "true", **search, **offline, **small}


def latents(folder: Path, random: np.random.Generator) -> Settings:
    return images(folder, random) | {"autoencoder.path": f"{__name__}:Autoencoder"}


def table(folder: Path, random: np.random.Generator) -> Settings:
    rows = (f"{random.lognormal():.2f},{random.choice(['a', 'b'])},2024-01-{day % 28 + 1:02}" for day in range(_ROWS))
    (folder / "table.csv").write_text("\n".join(["price,kind,day", *rows]))
    return {"data.path": "table.csv"}


def arrays(folder: Path, random: np.random.Generator) -> Settings:
    x, goal, speed = (random.normal(size=(_ROWS, *shape)) for shape in ((300, 2), (3,), (2,)))
    np.savez(folder / "arrays.npz", x=x, goal=goal, speed=speed)
    return {"data.path": "arrays.npz", "data.given": "goal,speed", "network.width": 16}


def posterior(folder: Path, random: np.random.Generator) -> Settings:
    np.savez(folder / "posterior.npz", theta=random.normal(size=(_ROWS, 2)), x=random.normal(size=(_ROWS, 3)))
    return {"data.path": "posterior.npz", "data.given": "x", "pairs.solver": "rk45", "nfe": 2}


def policy(folder: Path, random: np.random.Generator) -> Settings:
    pose, camera = random.normal(size=(_ROWS, 2)).cumsum(0), random.integers(256, size=(_ROWS, 16, 16, 3), dtype="u1")
    np.savez(folder / "demos.npz", pose=pose, camera=camera, episode_ends=np.arange(32, _ROWS + 1, 32))
    windows = {"data.target": "pose", "data.given": "pose,camera", "data.history": 2, "data.horizon": 4}
    return {"data.path": "demos.npz", **windows}


def source(folder: Path, random: np.random.Generator) -> Settings:
    np.save(folder / "start.npy", random.random((_ROWS, 3)))
    np.save(folder / "end.npy", random.normal(size=(_ROWS, 3)))
    return {"data.path": "end.npy", "source": "start.npy"}


def masked_import(folder: Path, random: np.random.Generator) -> list[str]:
    """The arguments of `dsrf import`."""
    save_file(Masked().state_dict(), folder / "masked.safetensors")
    valid = np.arange(12) < random.integers(4, 13, (_ROWS, 1))
    np.savez(folder / "given.npz", prior=random.normal(size=(_ROWS, 2, 12)), valid=valid)
    call = ["--shape=2,T", "--call=x,t,prior,valid", "--mask=valid", "--given=given.npz"]
    return ["masked.safetensors", f"--factory={__name__}:Masked", *call]


RUNS: dict[str, Callable[[Path, np.random.Generator], Settings]] = {
    "a run on images": images,
    "a run in latents": latents,
    "a run on a table": table,
    "a run on arrays with two conditions": arrays,
    "a run on a posterior, in two steps": posterior,
    "a run on a policy with a camera": policy,
    "a run from data to data": source,
}
