"""A velocity field, evaluated in batches of bounded size, and the paths that sampling takes through it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dsrf.errors import InputError
from dsrf.ode import Velocity
from dsrf.ode.divergence import estimate_divergence, exact_divergence
from dsrf.ode.field import Labels, tree_map
from dsrf.seeds import derive_seed

STEPS = 20
HALFWAY = STEPS // 2
EXACT_DIMENSIONS = 16  # An exact divergence costs a backward pass for each dimension.


@dataclass(frozen=True)
class Flow:
    """`velocity(t, x)`, with the seed of the probes that estimate its divergence in high dimension."""

    velocity: Velocity
    seed: int = 0
    labels: Labels | None = None
    """For a conditional `velocity(t, x, label)`: the labels that the rows of `x` take in turn."""
    mask: Tensor | None = None
    """For the rows of `x`: False on padding, where the velocity is 0."""

    @torch.no_grad()
    def __call__(self, t: float, x: Tensor) -> Tensor:
        velocities = [
            self.velocity(times, part) if labels is None else self.velocity(times, part, labels)
            for times, part, labels in self._batches(t, x)
        ]
        return _finite(torch.cat(velocities), t)

    def with_divergence(self, t: float, x: Tensor, probes: int = 1) -> tuple[Tensor, Tensor]:
        """The velocity and its Jacobian's trace `(n,)`: exact in low dimension, else the mean over `probes`."""
        results = []
        for number, (times, part, labels) in enumerate(self._batches(t, x)):
            if is_exact(x):
                results.append(exact_divergence(self.velocity, times, part, labels))
            else:
                seed = derive_seed(self.seed, "diagnosis", str(t), probes, number)
                results.append(estimate_divergence(self.velocity, times, part, probes, seed, labels))
        velocity, divergence = (_finite(torch.cat(parts).detach(), t) for parts in zip(*results, strict=True))
        return velocity, divergence

    def halfway(self, x: Tensor) -> Tensor:
        """The state at t = 0.5, by Euler steps from `x` at t = 0."""
        for step in range(HALFWAY):
            x = x + self(step / STEPS, x) / STEPS
        return x

    def labels_of(self, numbers: range) -> Labels | None:
        """The labels of the rows with these numbers."""
        if self.labels is None:
            return None
        return tree_map(lambda rows: rows[torch.tensor(numbers, device=rows.device) % len(rows)], self.labels)

    def _batches(self, t: float, x: Tensor) -> Iterator[tuple[Tensor, Tensor, Labels | None]]:
        size = min(1024, max(1, 2**15 // x[0].numel()))
        for start in range(0, len(x), size):
            part = x[start : start + size]
            yield part.new_full((len(part),), t), part, self.labels_of(range(start, start + len(part)))


@dataclass(frozen=True)
class Paths:
    """Euler paths `states` `(STEPS + 1, n, d)`, and the `divergence` `(STEPS, n)` at the start of each step."""

    states: np.ndarray
    divergence: np.ndarray
    counted_share: float = 1.0
    """The share of the states' values that are no padding."""

    @property
    def straightness(self) -> np.ndarray:
        """`(STEPS,)`: the mean of `(v - (x1 - x0))^2` over paths and coordinates. At 0, one Euler step is exact."""
        velocities = np.diff(self.states, axis=0) * STEPS
        return np.square(velocities - (self.states[-1] - self.states[0])).mean(axis=(1, 2)) / self.counted_share


def follow(flow: Flow, x0: Tensor) -> Paths:
    states, divergences = [x0], []
    for step in range(STEPS):
        velocity, divergence = flow.with_divergence(step / STEPS, states[-1])
        states.append(states[-1] + velocity / STEPS)
        divergences.append(divergence)
    share = 1.0 if flow.mask is None else float(flow.mask[: len(x0)].float().mean())
    return Paths(to_array(torch.stack(states).flatten(2)), to_array(torch.stack(divergences)), share)


def is_exact(x: Tensor) -> bool:
    return x[0].numel() <= EXACT_DIMENSIONS


def to_array(x: Tensor) -> np.ndarray:
    return x.cpu().numpy().astype(np.float64)


def _finite(values: Tensor, t: float) -> Tensor:
    if not values.isfinite().all():
        raise InputError(
            f"The flow is not finite at t = {t:g}, so it cannot be diagnosed. The model has diverged: "
            "train it with a lower learning rate."
        )
    return values
