"""Velocities made from a model's own."""

import torch
from torch import Tensor, nn

from dsrf.models.model import Model


class Guided(nn.Module):
    """Classifier-free guidance: `v_any + scale * (v_label - v_any)`."""

    def __init__(self, model: Model, scale: float) -> None:
        super().__init__()
        self.model, self.scale = model, scale

    def forward(self, t: Tensor, x: Tensor, label: Tensor) -> Tensor:
        return torch.lerp(self.model(t, x), self.model(t, x, label), self.scale)


class Reversed(nn.Module):
    """The flow from the data at t = 0 back to the source at t = 1."""

    def __init__(self, velocity: nn.Module) -> None:
        super().__init__()
        self.velocity = velocity

    def forward(self, t: Tensor, x: Tensor, label: Tensor | None = None) -> Tensor:
        return -self.velocity(1 - t, x, label)
