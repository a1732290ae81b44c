"""What keeps a refined image to its class.

Classes differ far less in pooled features than images do, so matching each class apart hardly holds them.
"""

import numpy as np
import torch
from torch import Tensor

from dsrf.devices import upload
from dsrf.schema.inputs import LABEL
from dsrf.training.refine.terms import Samples

_RIDGE = 0.1
_WEIGHT = 0.25  # More draws the class more surely, and with less variety.


class ClassProbe:
    """A linear classifier of real rows' features, fitted by ridge regression."""

    def __init__(self, features: list[Tensor], labels: np.ndarray, classes: int) -> None:
        has_class = torch.from_numpy(labels < classes)  # A teacher's pairs include some of "any class".
        device, real = features[0].device, torch.cat(features, dim=1).cpu()[has_class]
        std = real.std(dim=0) + 1e-3 * real.std(dim=0).mean() + 1e-12
        mean = real.mean(dim=0)
        standard, wanted = (real - mean) / std, torch.from_numpy(labels)[has_class]
        sums = torch.zeros(classes, len(mean)).index_add_(0, wanted, standard)
        # Each class counts alike, or a rare one would never win.
        targets = sums.T / torch.bincount(wanted, minlength=classes).clamp(min=1) / classes
        weights = torch.linalg.solve(standard.T @ standard / len(real) + _RIDGE * torch.eye(len(mean)), targets)
        self._trust = _WEIGHT * ((standard @ weights).argmax(dim=1) == wanted).float().mean().item()
        self._mean, self._weights = mean.to(device), (weights / std[:, None]).to(device)

    def __call__(self, samples: Samples) -> Tensor:
        """The multiclass hinge loss, with no margin. It is 0 where a sample's own class wins, and for "any class"."""
        scores = (torch.cat(samples.features, dim=1) - self._mean) @ self._weights
        label, (best, winner) = (
            upload(samples.comparison.inputs.masked(LABEL, scores.shape[1]), scores.device),
            scores.max(dim=1),
        )
        own = torch.where(label < scores.shape[1], label, winner)
        return self._trust * (best - scores.gather(1, own[:, None])[:, 0]).mean()
