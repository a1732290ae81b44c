"""How a diffusion model should be read while it is retrained, on scikit-learn's 8 x 8 digits.

Each reading starts from one teacher's weights and fits its pairs. The figure is the RMS gap between the one-step sample
and the teacher's accurate one, on other noise.
"""

import argparse
import dataclasses
from collections.abc import Callable

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import dsrf
from dsrf.importing import ImportSettings, wrap_module
from dsrf.models.model import Model
from dsrf.models.networks.conditioning import fourier_features
from dsrf.models.networks.diffusion import DiffusionFlow
from dsrf.models.weights import copy_network

KEPT = (1 - torch.linspace(1e-4, 0.02, 1000)).cumprod(0)
PAIRS, HELD_OUT, BATCH, WIDTH = 5000, 500, 64, 192


class Denoiser(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first, self.time, self.last = nn.Linear(64, WIDTH), nn.Linear(16, 4 * WIDTH), nn.Linear(WIDTH, 64)
        self.blocks = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(2))

    def forward(self, step: Tensor, y: Tensor) -> Tensor:
        hidden = self.first(y)
        scale, *shifts, gain = self.time(fourier_features(step[:, None] / 1000, 1.7 ** torch.arange(8))).chunk(4, dim=1)
        for block, shift in zip(self.blocks, shifts, strict=True):
            hidden = hidden + block(nn.functional.silu(hidden * (1 + scale) + shift))
        return self.last(hidden * (1 + gain))


def fit(network: nn.Module, loss: Callable[[], Tensor], steps: int, rate: float) -> None:
    optimizer = torch.optim.Adam(network.requires_grad_().parameters(), rate, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, steps, pct_start=0.1, cycle_momentum=False)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
        optimizer.step()
        schedule.step()
    network.requires_grad_(False)


def train_teacher(predicts: str) -> Model:
    data, network = torch.tensor(load_digits().data).float() / 8 - 1, Denoiser()

    def loss() -> Tensor:
        clean, noise = data[torch.randint(len(data), (BATCH,))], torch.randn(BATCH, 64)
        step = torch.randint(1000, (BATCH,))
        a, s = KEPT[step, None].sqrt(), (1 - KEPT[step, None]).sqrt()
        target = {"noise": noise, "data": clean, "v": a * noise - s * clean}[predicts]
        return (network(step, a * clean + s * noise) - target).square().mean()

    fit(network, loss, 3000, 3e-3)
    return wrap_module(network, ImportSettings(shape=(64,), predicts=predicts, schedule="linear"))


def retrain(model: Model, x0: Tensor, x1: Tensor, reflow: bool) -> Model:
    def loss() -> Tensor:
        rows, t = torch.randint(PAIRS, (BATCH,)), torch.rand(BATCH) * reflow
        return (model(t, torch.lerp(x0[rows], x1[rows], t[:, None])) - (x1 - x0)[rows]).square().mean()

    torch.manual_seed(1)
    fit(model, loss, 300, 1e-3)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("predicts", nargs="?", default="noise", choices=["noise", "data", "v"])
    torch.manual_seed(0)
    teacher = train_teacher(parser.parse_args().predicts)
    x0 = torch.randn(PAIRS + HELD_OUT, 64)
    x1 = dsrf.integrate(teacher, x0, dsrf.Midpoint(15)).x1

    def gap(model: Model) -> str:
        return f"{(model.generator(1)(x0[PAIRS:], {}) - x1[PAIRS:]).square().mean().sqrt():.3f}"

    own = teacher.spec.network.diffusion
    readings = {"as trained": own}
    readings |= {f"from t = {t}": dataclasses.replace(own.for_retraining(), t_min=t) for t in (0.1, 0.25, 0.4)}
    print("| reading | before | after reflow | after distillation |\n|---|---|---|---|")
    for name, reading in readings.items():
        start = copy_network(teacher)
        start.network.diffusion = DiffusionFlow(reading)
        after = [gap(retrain(copy_network(start), x0, x1, reflow)) for reflow in (True, False)]
        print(f"| {name} | {gap(start)} | {' | '.join(after)} |")


if __name__ == "__main__":
    main()
