"""The terms of refinement's loss. Each is a differentiable function of a whole batch of samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from dsrf.devices import upload
from dsrf.training.refine.comparisons import Comparison
from dsrf.training.refine.mmd import FeatureMatch

_SOURCE_MARGIN = 0.1  # Of the mean squared distance between two sources.


@dataclass(frozen=True)
class Samples:
    """One step's samples, from all ranks."""

    step: int
    features: list[Tensor]
    """One `(batch, F)` for each set of features."""
    states: Tensor
    """Flattened. They have no columns unless the comparison has partners to set them against."""
    comparison: Comparison


LossTerm = Callable[[Samples], Tensor]


def weighted(weight: float, term: LossTerm) -> LossTerm:
    return lambda samples: weight * term(samples)


def mmd_term(matches: list[FeatureMatch]) -> LossTerm:
    """The squared MMD from real rows, summed over the sets of features, and averaged over the groups."""

    def term(samples: Samples) -> Tensor:
        groups = samples.comparison.groups
        losses = [
            match(part[group.rows], upload(group.real_rows, part.device))
            for match, part in zip(matches, samples.features, strict=True)
            for group in groups
        ]
        return torch.stack(losses).sum() / len(groups)

    return term


def energy_term(samples: Samples) -> Tensor:
    """The mean energy score, with RMS distances. It keeps each sample to its condition, which the MMD would not.

    Rows `i` and `i + len(partners)` are two samples `x` and `x'` for the condition of the real row `y = partners[i]`.
    The score `(|x - y| + |x' - y| - |x - x'|) / 2` is least when they are distributed as `y` is (Gneiting and Raftery).
    """
    states, partners = samples.states, samples.comparison.partners
    assert partners is not None
    count = len(states) - len(partners)  # Of an odd batch, one row has no twin.
    first, second, real = states[:count], states[len(partners) :], upload(partners[:count], states.device)
    score = (first - real).norm(dim=1) + (second - real).norm(dim=1) - (first - second).norm(dim=1)
    return score.mean() / (2 * math.sqrt(states.shape[1]))


def source_term(samples: Samples) -> Tensor:
    """A contrastive loss that keeps each result nearer to its own source, in `partners`, than to the batch's others.

    Matching alone is content with any shuffle of the results. A plain distance would pull them towards the sources.
    """
    results, partners = samples.states, samples.comparison.partners
    assert partners is not None
    sources = upload(partners, results.device)
    squares = sources.square().sum(dim=1) - 2 * results @ sources.T  # Less each result's own norm, which cancels.
    margin = _SOURCE_MARGIN * (2 * sources.var(dim=0).sum()).clamp(min=1e-12)
    return _SOURCE_MARGIN * softplus((squares.diagonal()[:, None] - squares) / margin).mean()
