"""Times one part of dsrf beside plain PyTorch: python -m dsrf_cli.selftest.timings PART DEVICE"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dsrf import kernels
from dsrf.data import Dataset
from dsrf.devices import pick_device
from dsrf.kernels.dispatch import KERNELS
from dsrf.kernels.examples import examples
from dsrf.models.model import Model
from dsrf.models.networks import FourierMlp, Ncsnpp
from dsrf.models.spaces import Images
from dsrf.models.spec import ModelSpec
from dsrf.ode import RK45, Euler, Search, integrate
from dsrf.pipeline.budget.costs import Timer
from dsrf.training.flow.batches import DataBatches
from dsrf.training.flow.loss import FlowLoss
from dsrf.training.flow.trainer import FlowTrainer
from dsrf.training.settings import BaseSettings
from dsrf_cli.selftest import plain
from dsrf_cli.terminal import say

Work = Callable[[], object]
Contest = tuple[str, Work, Work]
"""What is timed, dsrf's way of doing it, and the plain way."""

_UNET = ModelSpec(Ncsnpp(width=64, multipliers=(1, 2, 2), blocks=1), Images(3, 32, 32))


def kernel_contest(device: torch.device) -> Contest:
    calls = [
        (KERNELS[name], [one.to(device) if isinstance(one, Tensor) else one for one in arguments])
        for name, arguments in examples(128, 3072, torch.float32)
        if name in ("fill", "perturb", "select", "combine")  # The others change what they would read the next time.
    ]
    title = f"Drawing, selecting and combining 128 rows of 3,072 values ({kernels.status(device).path})"

    def run(twins: bool) -> None:
        for kernel, arguments in calls:
            (kernel.twin if twins else kernel)(*arguments)

    return title, partial(run, False), partial(run, True)


def search_contest(device: torch.device) -> Contest:
    rows, search = 32 if device.type == "cuda" else 1, Search()
    network, x = Model(_UNET).network.to(device).eval(), torch.randn(rows, 3, 32, 32).to(device)
    peer = partial(plain.search_step, network, x, search.delta, search.candidates, search.probes)
    return f"A step of Algorithm 1 on {rows} image(s)", partial(integrate, network, x, Euler(1), search), peer


def rk45_contest(device: torch.device) -> Contest:
    rows, network = 65_536 if device.type == "cuda" else 2048, FourierMlp(width=128).build((2,)).to(device).eval()

    def velocity(t: Tensor, x: Tensor) -> Tensor:
        return network(t, x) + (3 * x).sin()  # An untrained network alone is too smooth to need adaptive steps.

    x = torch.randn(rows, 2).to(device)
    ours = partial(integrate, velocity, x, RK45(1e-4, 1e-4))
    return f"RK45 on {rows:,} points, each within its tolerance", ours, partial(plain.rk45, velocity, x, 1e-4)


def training_contest(device: torch.device) -> Contest:
    settings = BaseSettings(batch_size=128 if device.type == "cuda" else 4)
    data = Dataset.from_array(np.random.default_rng(0).integers(256, size=(1024, 32, 32, 3), dtype=np.uint8))
    peer = plain.training_loop(model := Model(_UNET).to(device), data, settings.batch_size)
    trainer = FlowTrainer(model, DataBatches(data, _UNET, settings), FlowLoss(settings), seed=0)
    return f"A training step on {settings.batch_size} images", lambda: trainer.advance(trainer.draw(trainer.step)), peer


CONTESTS = {"kernels": kernel_contest, "search": search_contest, "rk45": rk45_contest, "training": training_contest}


def timed(part: str, device: torch.device) -> str:
    title, *entrants = CONTESTS[part](device)
    ours, theirs = map(Timer(device).seconds, entrants)
    return f"{title}: {1000 * ours:,.1f} ms, and {1000 * theirs:,.1f} ms in plain PyTorch ({theirs / ours:.2f}x)."


if __name__ == "__main__":
    say(timed(sys.argv[1], pick_device(sys.argv[2])))
