"""The paper's mechanism at t = 0.5: where the field converges, has the flow map compressed volume?"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import rankdata
from torch import Tensor

from dsrf.diagnostics.flow import HALFWAY, STEPS, Flow, Paths, to_array

_EPSILON = 0.05
_PROBES = 8


@dataclass(frozen=True)
class Mechanism:
    """For each path at t = 0.5: its `points` `(n, d)`, the `divergence` there, and `log |det J|` of the flow map.

    `folded` marks `det J <= 0`. It is `None` where `J` was not formed.
    """

    points: np.ndarray
    divergence: np.ndarray
    log_volume: np.ndarray
    folded: np.ndarray | None

    @property
    def convergence(self) -> np.ndarray:
        return np.maximum(0, -self.divergence)

    @property
    def compression(self) -> np.ndarray:
        return np.maximum(0, -self.log_volume)

    def correlations(self) -> tuple[float | None, float | None]:
        """Pearson's and Spearman's, of convergence with compression. Neither exists if one of them is constant."""
        both = np.stack([self.convergence, self.compression])
        if (both.std(axis=1) <= 1e-4 * (1 + both.mean(axis=1))).any():  # What is left is float32 rounding.
            return None, None
        return float(np.corrcoef(both)[0, 1]), float(np.corrcoef(rankdata(both, axis=1))[0, 1])


def measure(flow: Flow, x0: Tensor) -> Mechanism:
    """The paper's way: `J` by finite differences along each axis, which costs `d` more paths for each one."""
    points = flow.halfway(x0)
    nudges = _EPSILON * torch.eye(x0[0].numel(), device=x0.device).view(-1, *x0.shape[1:])
    columns = [(flow.halfway(x0 + nudge) - points).flatten(1) / _EPSILON for nudge in nudges]
    determinant = np.linalg.det(to_array(torch.stack(columns, dim=2)))
    # Neighbours that meet within rounding would otherwise compress infinitely.
    log_volume = np.log(np.maximum(np.abs(determinant), 1e-6 ** len(nudges)))
    _, divergence = flow.with_divergence(0.5, points)
    return Mechanism(to_array(points.flatten(1)), to_array(divergence), log_volume, determinant <= 0)


def estimate(flow: Flow, x0: Tensor, paths: Paths) -> Mechanism:
    """For high dimension: `log det J` is the integral of the divergence along `paths`, which start at `x0`.

    That is Liouville's formula for the continuous flow, which never folds. The divergence at t = 0.5 gets probes of
    its own, so their noise can weaken the correlations and cannot create them.
    """
    points = paths.states[HALFWAY]
    _, divergence = flow.with_divergence(0.5, x0.new_tensor(points).view(x0.shape), _PROBES)
    return Mechanism(points, to_array(divergence), paths.divergence[:HALFWAY].sum(axis=0) / STEPS, None)
