"""A training step against a plain PyTorch loop and against the network's own passes; and the time of `dsrf --help`."""

import copy
import subprocess
import sys
from collections.abc import Callable

import numpy as np
import torch
from _harness import duration, race, report

from dsrf.data import Dataset
from dsrf.models.model import Model
from dsrf.models.networks import FourierMlp, Ncsnpp
from dsrf.models.spaces import Images, Points
from dsrf.models.spec import ModelSpec
from dsrf.training.flow.batches import DataBatches
from dsrf.training.flow.loss import FlowLoss
from dsrf.training.flow.trainer import FlowTrainer
from dsrf.training.settings import BaseSettings


def plain_loop(model: Model, data: Dataset, batch_size: int) -> Callable[[], None]:
    """The same step as most tutorials write it: a DataLoader, default Adam, and an average kept weight by weight."""
    network, average = copy.deepcopy(model.network), copy.deepcopy(model.network)
    optimizer = torch.optim.Adam(network.parameters(), 2e-4)
    batches = iter(torch.utils.data.DataLoader(data, batch_size, shuffle=True))

    def step() -> None:
        x1 = model.spec.space.encode(next(batches))
        x0, t = torch.randn_like(x1), torch.rand(len(x1))
        x_t = torch.lerp(x0, x1, t.view(-1, *[1] * (x1.ndim - 1)))
        optimizer.zero_grad()
        (network(t, x_t) - (x1 - x0)).square().mean().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        with torch.no_grad():
            for kept, weight in zip(average.parameters(), network.parameters(), strict=True):
                kept.mul_(0.999).add_(weight, alpha=0.001)

    return step


def compare(name: str, spec: ModelSpec, rows: np.ndarray, batch_size: int, repeats: int) -> list[str]:
    model, data, settings = Model(spec), Dataset.from_array(rows), BaseSettings(batch_size=batch_size)
    plain, bare = plain_loop(model, data, batch_size), copy.deepcopy(model.network)
    trainer = FlowTrainer(model, DataBatches(data, spec, settings), FlowLoss(settings), seed=0)
    batch, t = trainer.draw(0)
    entrants = {
        "dsrf": lambda: trainer.advance(trainer.draw(trainer.step)),
        "plain": plain,
        "passes": lambda: bare(t, batch.x0).square().mean().backward(),
    }
    seconds = race(entrants, repeats, warmup=3)
    ours = seconds["dsrf"]
    return [name, duration(ours), f"{seconds['plain'] / ours:.2f}x", f"{seconds['passes'] / ours:.0%}"]


def main() -> None:
    random = np.random.default_rng(0)
    points = ModelSpec(FourierMlp(), Points((0.0, 0.0), (1.0, 1.0)))
    images = ModelSpec(Ncsnpp(64, (1, 1), 1, (), 0.0, 4), Images(1, 28, 28))
    rows = [
        compare("Fourier MLP, 512 points", points, random.normal(size=(200_000, 2)).astype(np.float32), 512, 200),
        compare("Small U-Net, 64 images", images, random.integers(0, 256, (2000, 28, 28, 1), np.uint8), 64, 12),
    ]
    report(["Training step", "dsrf", "Against a plain loop", "Share in the network's passes"], rows)

    def starting(*arguments: str) -> Callable[[], object]:
        return lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    seconds = race(
        {"dsrf --help": starting("-m", "dsrf_cli", "--help"), "import torch": starting("-c", "import torch")}, 5
    )
    report(["Start-up", "Time"], [[name, duration(value)] for name, value in seconds.items()])


if __name__ == "__main__":
    main()
