"""The spatial softmax (Levine and others, 2016), which turns each feature map into the position of its peak."""

import torch
from torch import Tensor


def pixel_grid(height: int, width: int) -> Tensor:
    """The x and y of each pixel, from -1 to 1: `(height * width, 2)`."""
    return torch.cartesian_prod(torch.linspace(-1, 1, height), torch.linspace(-1, 1, width)).flip(1)


def keypoints(maps: Tensor, grid: Tensor) -> Tensor:
    """From `(n, K, H, W)` to `(n, 2 K)`."""
    weights = maps.flatten(2).flatten(0, 1).float().softmax(1)
    return (weights @ grid).view(-1, 2 * maps.shape[1])
