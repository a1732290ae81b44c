"""The two parts of sofia-dominguezc/MNIST-diffusion at 005fc0c, whose folder `src` must be on PYTHONPATH."""

import torch
from architectures import Diffusion, VarAutoEncoder


def flow() -> torch.nn.Module:
    return Diffusion(n_classes=10)


def vae() -> torch.nn.Module:
    (autoencoder := VarAutoEncoder(16, 32, 4, 3, 3, 6)).load_state_dict(torch.load("VarAutoEncoder.pth", "cpu"))
    return autoencoder
