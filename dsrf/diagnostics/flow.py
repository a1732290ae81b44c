"""A velocity field, evaluated in batches of bounded size along the paths that sampling takes."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dsrf.errors import InputError
from dsrf.ode import Velocity
from dsrf.ode.divergence import estimate_divergence, exact_divergence
from dsrf.seeds import derive_seed

STEPS = 20
HALFWAY = STEPS // 2
EXACT_DIMENSIONS = 16  # An exact divergence costs a backward pass for each dimension.


@dataclass(frozen=True)
class Flow:
    """`velocity(t, x)`, with the seed of the probes that estimate its divergence in high dimension."""

    velocity: Velocity
    seed: int = 0

    @torch.no_grad()
    def __call__(self, t: float, x: Tensor) -> Tensor:
        return _finite(torch.cat([self.velocity(part.new_full((len(part),), t), part) for part in _batches(x)]), t)

    def with_divergence(self, t: float, x: Tensor, probes: int = 1) -> tuple[Tensor, Tensor]:
        """The velocity and its Jacobian's trace `(n,)`: exact in low dimension, else the mean over `probes`."""
        results = []
        for number, part in enumerate(_batches(x)):
            times = part.new_full((len(part),), t)
            if is_exact(x):
                results.append(exact_divergence(self.velocity, times, part))
            else:
                seed = derive_seed(self.seed, "diagnosis", str(t), probes, number)
                results.append(estimate_divergence(self.velocity, times, part, probes, seed))
        velocity, divergence = (_finite(torch.cat(parts).detach(), t) for parts in zip(*results, strict=True))
        return velocity, divergence

    def halfway(self, x: Tensor) -> Tensor:
        """The state at t = 0.5, by Euler steps from `x` at t = 0."""
        for step in range(HALFWAY):
            x = x + self(step / STEPS, x) / STEPS
        return x


def is_exact(x: Tensor) -> bool:
    return x[0].numel() <= EXACT_DIMENSIONS


def to_array(x: Tensor) -> np.ndarray:
    return x.cpu().numpy().astype(np.float64)


def _batches(x: Tensor) -> tuple[Tensor, ...]:
    return x.split(min(1024, max(1, 2**15 // x[0].numel())))


def _finite(values: Tensor, t: float) -> Tensor:
    if not values.isfinite().all():
        raise InputError(
            f"The flow is not finite at t = {t:g}, so it cannot be diagnosed. The model has diverged: "
            "train it with a lower learning rate."
        )
    return values
