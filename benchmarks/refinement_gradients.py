"""Refinement's MMD under autograd against a hand-written gradient: python benchmarks/refinement_gradients.py

Each case is a preset's default refinement step on made-up data. The ResNet-50 has random weights, which cost what
trained ones do. Both sides give the loss and its gradient in the features, and the two are checked against each other.
"""

import argparse
import dataclasses
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import timm
import torch
from _harness import duration, race, report
from torch import Tensor

import dsrf
from dsrf.pipeline.job import Job
from dsrf.pipeline.stages import stage_of
from dsrf.training.refine.mmd import FeatureMatch
from dsrf.training.refine.refiner import Refiner
from dsrf.training.refine.terms import LossTerm, Samples

ROWS, OFFSET_ROWS = 2400, 256  # After the holdout, about the 2,048 real rows that one step compares with.


def by_hand(match: FeatureMatch, features: Tensor, real_rows: Tensor) -> tuple[Tensor, Tensor]:
    """The loss of `match`, and its gradient in `features`, in place and with no graph."""

    def kernel(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        term = torch.addmm(-y.square().sum(dim=1), x, y.T, alpha=2).sub_(x.square().sum(dim=1, keepdim=True))
        term = term.clamp_(max=0).exp_()
        value, slope = term.clone(), term.clone()
        for index in range(1, match._kernels):
            value += term.square_().square_()
            slope.add_(term, alpha=4**index)
        return value, slope

    def off_diagonal(values: Tensor) -> Tensor:
        return (values.sum() - values.trace()) / (len(values) * (len(values) - 1))

    def towards(others: Tensor, weights: Tensor) -> Tensor:
        return weights @ others - weights.sum(dim=1, keepdim=True) * x

    x, y = match.project(features), match.real[real_rows]
    (own, push), (cross, pull), few = kernel(x, x), kernel(x, y), y[:OFFSET_ROWS]
    loss = off_diagonal(own) - 2 * cross.mean() + off_diagonal(kernel(few, few)[0])
    gradient = towards(x, push) / (len(x) - 1) - towards(y, pull) / len(y)
    return loss, 4 / len(x) * gradient @ match._projection.T


def hand_written_term(matches: list[FeatureMatch]) -> LossTerm:
    """A term with the MMD's value, whose gradient is the hand-written one."""

    def term(samples: Samples) -> Tensor:
        (group,), total = samples.comparison.groups, torch.zeros(())
        for match, part in zip(matches, samples.features, strict=True):
            loss, gradient = by_hand(match, part.detach(), group.real_rows)
            total = total + loss + ((part - part.detach()) * gradient).sum()
        return total

    return term


def default_refiner(folder: Path, rows: np.ndarray) -> tuple[Refiner, list[FeatureMatch]]:
    """The refiner that a run on `rows` would have, and its matches."""
    np.save(path := folder / f"rows-{rows.ndim}.npy", rows)
    job = Job.planned(dsrf.Run(folder / "run", "cpu"), None, {"data.path": str(path), "refine": {}})
    stage, matches = next(stage_of(job, step) for step in job.plan.steps if step.stage == "refine"), []

    def kept(real: Tensor) -> FeatureMatch:
        matches.append(FeatureMatch(real))
        return matches[-1]

    with (
        mock.patch.object(timm, "create_model", lambda *_, **__: timm.models.resnet50(num_classes=0)),
        mock.patch("dsrf.training.refine.objective.FeatureMatch", kept),
    ):
        return stage.trainer(stage.start(job.stand_in()), is_trial=False), matches


def compare(name: str, refiner: Refiner, matches: list[FeatureMatch], repeats: int) -> list[str]:
    ours, drawn = refiner._objective, refiner.draw(0)
    peer = dataclasses.replace(ours, terms=[hand_written_term(matches), *ours.terms[1:]])
    *features, states = (part.detach().requires_grad_() for part in refiner._sample(drawn, slice(0, None)))
    samples, (group,) = Samples(0, features, states, drawn.comparison), drawn.comparison.groups

    def autograd() -> list[Tensor]:
        return list(torch.autograd.grad(ours.terms[0](samples), features))

    def hand() -> list[Tensor]:
        return [
            by_hand(match, part.detach(), group.real_rows)[1] for match, part in zip(matches, features, strict=True)
        ]

    def step(objective: object) -> None:
        with mock.patch.object(refiner, "_objective", objective):
            refiner.advance(refiner.draw(refiner.step))

    found, expected = torch.cat(autograd(), dim=1), torch.cat(hand(), dim=1)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-3 * expected.abs().max().item())
    runners: dict[str, Callable[[], object]] = {"autograd": autograd, "hand": hand}
    with refiner.fast_arithmetic():
        seconds = race(runners | {"step": partial(step, ours), "peer": partial(step, peer)}, repeats, warmup=3)
    return [
        f"{name}, batch {len(states)}",
        duration(seconds["autograd"]),
        f"{seconds['autograd'] / seconds['hand']:.2f}x",
        duration(seconds["step"]),
        f"{seconds['autograd'] / seconds['step']:.0%}",
        f"{seconds['step'] / seconds['peer']:.2f}x",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=21)
    repeats, random = parser.parse_args().repeats, np.random.default_rng(0)
    cases = {  # About what each untrained network draws, so that samples lie among the real rows.
        "images-cpu, 28 x 28": random.normal(127.5, 76, (ROWS, 28, 28, 1)).clip(0, 255).astype(np.uint8),
        "array, 32 x 2": random.standard_normal((ROWS, 32, 2), np.float32),
        "points, 2D": random.standard_normal((ROWS + ROWS // 8, 2), np.float32),
    }
    with tempfile.TemporaryDirectory() as folder:
        rows = [compare(name, *default_refiner(Path(folder), data), repeats) for name, data in cases.items()]
    header = ["MMD under autograd", "over hand-written", "whole step", "MMD's share", "over a step with hand-written"]
    report(["refinement", *header], rows)


if __name__ == "__main__":
    main()
