"""Factories for three small public models, and their owners' own samplers. `owners_pictures.py` uses them.

The folder of the model's project must be on PYTHONPATH, and be the current one.
"""

import sys
from unittest.mock import MagicMock

import torch
from torch import Tensor, nn

for _unused in ("torchmetrics", "torchmetrics.image", "utils"):  # The projects train or plot with these.
    sys.modules.setdefault(_unused, MagicMock())

HOT, MNIST, VIT = "model/ddpm_mnist_starter.pth", "ddpm_mnist.pt", "parameters/MNIST/DiffusionViT.pth"


def hot() -> nn.Module:
    from diffusion_mnist.model_ddpm import CNN

    return CNN(1, n_hidden=(16, 32, 32, 16))


def hot_sampler(noise: Tensor) -> Tensor:
    from diffusion_mnist.model_ddpm import DDPM

    weights = torch.load(HOT, "cpu")
    ddpm = DDPM(hot(), (1e-4, 0.02), len(weights["beta_t"]) - 1)
    ddpm.load_state_dict(weights)
    return ddpm.eval().sample(len(noise), noise.shape[1:], "cpu")


def mnist() -> nn.Module:
    from models import MyUNet

    return MyUNet()


def mnist_sampler(noise: Tensor) -> Tensor:
    sys.modules.setdefault("imageio", MagicMock())
    from ddpm import generate_new_images
    from models import MyDDPM

    ddpm = MyDDPM(mnist(), n_steps=1000, device="cpu")
    ddpm.load_state_dict(torch.load(MNIST, "cpu"))
    return generate_new_images(ddpm.eval(), len(noise))


def vit() -> nn.Module:
    from diffusion.architecture import DiffusionViT

    return DiffusionViT()


def vit_sampler(noise: Tensor, label: Tensor) -> Tensor:
    from diffusion.generate import SDESolver

    network = vit()
    network.load_state_dict(torch.load(VIT, "cpu"))
    return SDESolver(network.eval(), label, weight=2.0, diffusion=0.0).solve(noise, num_steps=50)
