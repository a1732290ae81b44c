"""How time and class labels enter a network."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor, nn


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Suspend autocast. bfloat16 has 8 bits of precision, too few to tell nearby times apart."""
    return torch.autocast(device.type, enabled=False) if torch.is_autocast_enabled(device.type) else nullcontext()


def waves(values: Tensor, frequencies: Tensor) -> Tensor:
    """The sines, then the cosines, of each value times each frequency: `(n, d)` and `(k,)` give `(n, 2 d k)`."""
    phases = (values[:, :, None] * frequencies).flatten(1)
    return torch.cat([phases.sin(), phases.cos()], dim=1)


class AddLabel(nn.Module):
    """Adds a learned vector for each class, and one more for "any class". With no classes it adds nothing."""

    def __init__(self, classes: int, width: int) -> None:
        super().__init__()
        self.vectors = nn.Parameter(0.2 * torch.randn(classes + 1, width)) if classes else None

    def forward(self, features: Tensor, label: Tensor | None) -> Tensor:
        if self.vectors is None:
            return features
        return features + (self.vectors[-1] if label is None else nn.functional.embedding(label, self.vectors))
