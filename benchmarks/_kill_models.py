"""The foreign modules that kills.py imports: a masked network, and an autoencoder."""

import torch
from torch import Tensor, nn


class Voice(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Conv1d(8, 32, 1), nn.SiLU(), nn.Conv1d(32, 4, 1))

    def forward(self, x: Tensor, t: Tensor, prior: Tensor, valid: Tensor) -> Tensor:
        return self.layers(torch.cat([x, prior * t[:, None, None]], dim=1))


class Patches(nn.Module):
    def encode(self, pictures: Tensor) -> Tensor:
        return nn.functional.pixel_unshuffle(pictures, 2)

    def decode(self, latents: Tensor) -> Tensor:
        return nn.functional.pixel_shuffle(latents, 2)
