"""A diffusion model's one-step export against its own DDIM-50: python benchmarks/diffusion.py [NAME-or-FOLDER]

Retraining changes the weights and not the cost, so the exports are those of the networks that retraining starts from.
"""

import argparse
import dataclasses
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from _harness import race, report
from diffusers import DDIMScheduler, DDPMPipeline, UNet2DModel

from dsrf.devices import has_bf16
from dsrf.importing import read_checkpoint
from dsrf.models.model import Model
from dsrf.models.networks import Lean
from dsrf.models.retraining import for_retraining
from dsrf_export import Sampler, export_onnx

DDIM_STEPS = 50


def ddim(pipeline: DDPMPipeline, noise: torch.Tensor, bf16: bool) -> Callable[[], torch.Tensor]:
    scheduler = DDIMScheduler.from_config(pipeline.scheduler.config)
    scheduler.set_timesteps(DDIM_STEPS)

    @torch.inference_mode()
    def sample() -> torch.Tensor:
        x = noise
        for step in scheduler.timesteps:
            with torch.autocast("cpu", torch.bfloat16, enabled=bf16):
                predicted = pipeline.unet(x, step).sample
            x = scheduler.step(predicted.float(), step, x).prev_sample
        return x

    return sample


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="google/ddpm-cifar10-32")
    parser.add_argument("--batch", type=int, default=4)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    teacher, pipeline = read_checkpoint(arguments.model), load_pipeline(arguments.model)
    student = Model(dataclasses.replace(teacher.spec, network=Lean())).eval().requires_grad_(False)
    for weight in student.parameters():  # Some start at zero, which the export would fold away.
        weight += 0.02 * torch.randn_like(weight)

    noise = teacher.noise(0, range(arguments.batch))
    runners: dict[str, Callable[[], object]] = {"diffusers, DDIM-50": ddim(pipeline, noise, bf16=False)}
    if has_bf16(torch.device("cpu")):
        runners["diffusers, DDIM-50 in bf16"] = ddim(pipeline, noise, bf16=True)
    with tempfile.TemporaryDirectory() as folder:
        for name, model in {"the same network": for_retraining(teacher), "a lean student": student}.items():
            export = export_onnx(model, Path(folder, f"{name}.onnx"), steps=1)
            sampler = Sampler(export.path, threads=torch.get_num_threads())
            runners[f"one-step export of {name}"] = partial(sampler.sample, arguments.batch, batch_size=arguments.batch)
        seconds = race(runners, arguments.repeats)
    peer = seconds["diffusers, DDIM-50"]
    rows = [[name, f"{arguments.batch / taken:,.2f}", f"{peer / taken:,.1f}x"] for name, taken in seconds.items()]
    report([f"{arguments.model}, batch {arguments.batch}", "images/s", "against DDIM-50"], rows)


def load_pipeline(name: str) -> DDPMPipeline:
    """Early pipelines keep all of their files in one folder, and later ones a folder for each part."""
    try:
        unet, scheduler = UNet2DModel.from_pretrained(name), DDIMScheduler.from_pretrained(name)
    except OSError:
        return DDPMPipeline.from_pretrained(name)
    return DDPMPipeline(unet, scheduler)


if __name__ == "__main__":
    main()
