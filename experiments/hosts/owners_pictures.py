"""Import a small public model with flags alone, hold it to its owner's sampler, and then plant mistakes in the flags.

    pip install einops
    python experiments/hosts/owners_pictures.py hot PROJECT OUT      # Yichizz/hot_vs_cold_diffusion
    python experiments/hosts/owners_pictures.py mnist PROJECT OUT    # niuwengang/mnist_ddpm
    python experiments/hosts/owners_pictures.py vit PROJECT OUT      # sofia-dominguezc/MNIST-diffusion at 88bc058

OUT/NAME.png has the owner's pictures above dsrf's.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import small_models
import torch

import dsrf
from dsrf.models.model import Model
from dsrf.report.gallery import grid

COUNT, SHOWN = 80, 20
DDPM = {"call": "x,t", "predicts": "noise", "schedule": "linear"}
FLAGS: dict[str, dict[str, Any]] = {
    "hot": DDPM | {"time_scale": 1, "range": "-0.5,0.5"},
    # This network cannot see a picture's brightness or contrast, so it drifts unless noise is added or it is clipped.
    "mnist": DDPM | {"stretch": True, "clip": 1, "temperature": 0.97},
    "vit": {"call": "x,t", "classes": 10, "predicts": "data", "range": "0,1", "null": -1}
    | {"guidance": 2, "guidance_interval": "0.3,0.7"},
}
DDPM_MISTAKES = [{"predicts": "v"}, {"schedule": "cosine"}, {"schedule": "scaled-linear"}, {"temperature": 0.7}]
MISTAKES: dict[str, list[dict[str, Any]]] = {
    "hot": [*DDPM_MISTAKES, {"time_scale": 1000}],
    "mnist": [*DDPM_MISTAKES, {"stretch": False}, {"clip": None, "temperature": 1}],
    "vit": [
        {"noise_at": 1},
        {"time_scale": 1000},
        {"predicts": "velocity"},
        {"guidance": 1, "guidance_interval": None},
        {"guidance_interval": None},
    ],
}


@torch.no_grad()
def save_own_samples(name: str, file: Path) -> None:
    torch.manual_seed(0)
    noise, labels = torch.randn(COUNT, 1, 28, 28), {"label": torch.arange(COUNT) % 10} if name == "vit" else {}
    sample = getattr(small_models, f"{name}_sampler")(noise, **labels)
    np.savez(file, sample=sample, **({"noise": noise, "steps": 50, **labels} if labels else {}))


def try_import(name: str, own: Path, changes: dict[str, Any]) -> Model | None:
    flags = {"factory": f"small_models:{name}", "shape": (1, 28, 28), "parity": own, **FLAGS[name], **changes}
    said: list[Any] = []
    with tempfile.TemporaryDirectory() as folder, dsrf.reporting_to(said.append):
        try:
            path = dsrf.import_model(dsrf.Run(folder, "cpu"), getattr(small_models, name.upper()), **flags)
        except dsrf.InputError as error:
            print(f"{changes}: refused. {error}\n", flush=True)
            return None
        print(f"{changes}: imported.", *(event.text for event in said if hasattr(event, "text")), "\n", flush=True)
        return dsrf.load_model(path, trust_code=True)


def save_picture(model: Model, own: dict[str, np.ndarray], file: Path) -> None:
    theirs = model.spec.space.decode(torch.from_numpy(own["sample"][:SHOWN]))
    noise = torch.from_numpy(own["noise"][:SHOWN]) if "noise" in own else model.noise(0, range(SHOWN))
    ours = model.generator(50)(noise, {"label": torch.arange(SHOWN) % 10})
    grid(torch.cat([theirs, ours]).numpy(), SHOWN // 2).save(file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=FLAGS)
    for name in ("project", "out"):
        parser.add_argument(name, type=lambda text: Path(text).absolute())
    arguments = parser.parse_args()
    arguments.out.mkdir(exist_ok=True)
    os.chdir(arguments.project)
    sys.path.append(str(arguments.project))
    if not (own := arguments.out / f"{arguments.name}.npz").exists():
        save_own_samples(arguments.name, own)
    if model := try_import(arguments.name, own, {}):
        save_picture(model, dict(np.load(own)), own.with_suffix(".png"))
    for mistake in MISTAKES[arguments.name]:
        try_import(arguments.name, own, mistake)


if __name__ == "__main__":
    main()
