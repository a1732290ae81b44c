"""Divergence and straightness over time, in any dimension."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dsrf.diagnostics.flow import STEPS, Flow, to_array


@dataclass(frozen=True)
class Paths:
    """Euler paths `states` `(STEPS + 1, n, d)`, and the `divergence` `(STEPS, n)` at the start of each step."""

    states: np.ndarray
    divergence: np.ndarray

    @property
    def times(self) -> np.ndarray:
        return np.arange(STEPS) / STEPS

    @property
    def straightness(self) -> np.ndarray:
        """`(STEPS,)`: the mean of `(v - (x1 - x0))^2` over paths and coordinates. At 0, one Euler step is exact."""
        velocities = np.diff(self.states, axis=0) * STEPS
        return np.square(velocities - (self.states[-1] - self.states[0])).mean(axis=(1, 2))


def follow(flow: Flow, x0: Tensor) -> Paths:
    states, divergences = [x0], []
    for step in range(STEPS):
        velocity, divergence = flow.with_divergence(step / STEPS, states[-1])
        states.append(states[-1] + velocity / STEPS)
        divergences.append(divergence)
    return Paths(to_array(torch.stack(states).flatten(2)), to_array(torch.stack(divergences)))
