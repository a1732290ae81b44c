"""What keeps a refined image to its class.

Classes differ far less in pooled features than images do, so matching each class apart hardly holds them.
"""

import numpy as np
import torch
from torch import Tensor

_RIDGE = 0.1
_WEIGHT = 0.25  # More draws the class more surely, and with less variety.


class ClassProbe:
    """A linear classifier of real rows' features, fitted by ridge regression."""

    def __init__(self, features: list[Tensor], labels: np.ndarray, classes: int) -> None:
        has_class = torch.from_numpy(labels < classes)  # A teacher's pairs include some of "any class".
        device, real = features[0].device, torch.cat(features, dim=1).cpu()[has_class]
        spread = real.std(dim=0) + 1e-3 * real.std(dim=0).mean() + 1e-12
        mean, self._sizes = real.mean(dim=0), [part.shape[1] for part in features]
        standard, wanted = (real - mean) / spread, torch.from_numpy(labels)[has_class]
        sums = torch.zeros(classes, len(mean)).index_add_(0, wanted, standard)
        # Each class counts alike, or a rare one would never win.
        targets = sums.T / torch.bincount(wanted, minlength=classes).clamp(min=1) / classes
        weights = torch.linalg.solve(standard.T @ standard / len(real) + _RIDGE * torch.eye(len(mean)), targets)
        self._trust = _WEIGHT * ((standard @ weights).argmax(dim=1) == wanted).float().mean().item()
        self._mean, self._weights = mean.to(device), (weights / spread[:, None]).to(device)

    def gradients(self, features: list[Tensor], label: Tensor) -> tuple[Tensor, ...]:
        """Of the mean lead of another class over a sample's own. It is 0 where that wins, and for "any class"."""
        scores = (torch.cat(features, dim=1) - self._mean) @ self._weights
        best = scores.argmax(dim=1)
        own = torch.where(label < scores.shape[1], label, best)
        directions = self._weights.T.index_select(0, best) - self._weights.T.index_select(0, own)
        return (self._trust / len(label) * directions).split(self._sizes, dim=1)
