"""A training step against a plain PyTorch loop and against the network's own passes; and the time of `dsrf --help`."""

import copy
import subprocess
import sys
from collections.abc import Callable

import numpy as np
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
from dsrf_cli.selftest.plain import training_loop


def compare(name: str, spec: ModelSpec, rows: np.ndarray, batch_size: int, repeats: int) -> list[str]:
    model, data, settings = Model(spec), Dataset.from_array(rows), BaseSettings(batch_size=batch_size)
    plain, bare = training_loop(model, data, batch_size), copy.deepcopy(model.network)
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
