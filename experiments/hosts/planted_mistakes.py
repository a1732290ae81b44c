"""The parity check on google/ddpm-cifar10-32, as it is and with mistakes planted in the flags.

    python experiments/hosts/planted_mistakes.py

The folder is checked against its own scheduler. The same network is then imported as a factory's would be, and checked
against samples of diffusers' DDIM and of its DPM-Solver, which dsrf does not replay.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from diffusers import DDIMScheduler, DDPMPipeline, DPMSolverMultistepScheduler

import dsrf
from dsrf.importing import ImportSettings, check_import, read_source

NAME, COUNT, STEPS = "google/ddpm-cifar10-32", 4, 20
MISTAKES: dict[str, dict[str, Any]] = {
    "none": {},
    "reversed time": {"predicts": "noise", "schedule": "straight", "noise_at": 0, "time_scale": 1000},
    "the wrong time scale": {"time_scale": 1},
    "the wrong prediction type": {"predicts": "v"},
    "the wrong betas": {"schedule": "scaled-linear"},
    "clipping left out": {"clip": "none"},
}
AS_A_MODULE = {"shape": (3, 32, 32), "call": "x,t", "predicts": "noise", "schedule": "linear"}


@torch.no_grad()
def save_own_samples(unet: torch.nn.Module, scheduler: Any, file: Path) -> None:
    y = noise = torch.randn(COUNT, 3, 32, 32, generator=torch.Generator().manual_seed(0))
    scheduler.set_timesteps(STEPS)
    for step in scheduler.timesteps:
        y = scheduler.step(unet(y, step).sample, step, y).prev_sample
    np.savez(file, noise=noise, sample=y, steps=STEPS)


def check(title: str, source: Any, flags: dict[str, Any]) -> None:
    said: list[Any] = []
    try:
        with dsrf.reporting_to(said.append):
            imported, model = read_source(source, settings := ImportSettings(**flags))
            check_import(model, settings, imported.scheduler, None)
        print(f"{title}:", *(event.text for event in said if "parity" in getattr(event, "text", "")), flush=True)
    except dsrf.InputError as error:
        print(f"{title}: refused. {error}", flush=True)


def main() -> None:
    for mistake, flags in MISTAKES.items():
        check(f"the folder, {mistake}", NAME, flags)
    pipeline = DDPMPipeline.from_pretrained(NAME)
    with tempfile.TemporaryDirectory() as folder:
        for kind, clip in ((DDIMScheduler, 1), (DPMSolverMultistepScheduler, None)):
            save_own_samples(
                pipeline.unet, kind.from_config(pipeline.scheduler.config), file := Path(folder, "own.npz")
            )
            mistakes = MISTAKES | {"two arguments swapped": {"call": "t,x"}}
            for mistake in mistakes if clip else ("none", "the wrong betas"):
                flags = AS_A_MODULE | {"clip": clip, "parity": file} | mistakes[mistake]
                check(f"{kind.__name__}, {mistake}", pipeline.unet, flags)


if __name__ == "__main__":
    main()
