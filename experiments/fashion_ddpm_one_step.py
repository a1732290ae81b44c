"""One-step generators of the DDPM that `fashion_ddpm.py` trains, made without data and with, beside its own DDIM-50.

All are scored against Fashion-MNIST's test images by a ResNet-18, and none of them has been trained with either.
"""

import argparse
import json
import shutil
from pathlib import Path

import numpy as np
import torch
from diffusers import DDIMScheduler, DDPMPipeline

import dsrf
from dsrf.models.model import Model

SEED = 7


@torch.inference_mode()
def ddim_samples(folder: Path, base: Model, count: int) -> np.ndarray:
    """With the scheduler's own settings, from the noise that the one-step generators get."""
    pipeline = DDPMPipeline.from_pretrained(folder)
    unet = pipeline.unet.to(memory_format=torch.channels_last)
    scheduler = DDIMScheduler.from_config(pipeline.scheduler.config)
    scheduler.set_timesteps(50)
    batches = []
    for x in base.noise(SEED, range(count)).split(50):
        for step in scheduler.timesteps:
            x = scheduler.step(unet(x, step).sample, step, x).prev_sample
        batches.append(base.spec.space.decode(x).numpy())
    return np.concatenate(batches)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="The folder of Fashion-MNIST's IDX files.")
    parser.add_argument("ddpm", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--count", type=int, default=1000, help="The samples behind each score.")
    parser.add_argument("--settings", type=json.loads, default={}, help="dsrf's settings, as JSON.")
    arguments = parser.parse_args()
    out, settings = arguments.out, {"recipe": "best", "eval.count": 100, "eval.nfe": [1], **arguments.settings}

    without = dsrf.Run(out / "without data")
    base = dsrf.import_model(without, arguments.ddpm, settings)
    if not (ddim := out / f"DDIM-50 of {arguments.count}.npy").exists():
        np.save(ddim, ddim_samples(arguments.ddpm, without.load(base), arguments.count))
    dsrf.run_all(without, None, settings, base)
    # The copy keeps the pairs and the distilled model, so only the refinement is done again.
    if not (folder := out / "with data").exists():
        shutil.copytree(without.folder, folder)
    with_data = dsrf.Run(folder, overwrite=True)
    dsrf.run_all(with_data, None, {**settings, "data.path": arguments.data}, with_data.find_model("base"))

    models = {
        "distilled": without.load("distilled"),
        "refined without data": without.load("refined"),
        "refined with data": with_data.load("refined"),
    }
    for name, model in models.items():
        np.save(out / f"{name}.npy", model.sample(arguments.count, SEED))
    judging = {"data.path": arguments.data, "data.array": "t10k", "eval.features": "resnet18"}
    print("| generator | Fréchet distance | recall |\n|---|---|---|")
    for file in (ddim, *(out / f"{name}.npy" for name in models)):
        distance, *_, recall = dsrf.evaluate_samples(dsrf.Run(out / "scores"), file, judging)
        print(f"| {file.stem} | {distance.value:.1f} ± {distance.error:.1f} | {recall.value:.2f} |")


if __name__ == "__main__":
    main()
