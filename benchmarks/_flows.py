"""Briefly trained flows to run the solvers on. An untrained network is too smooth to need adaptive steps."""

from collections.abc import Callable

import torch
from torch import Tensor, nn


def fit(network: nn.Module, draw: Callable[[int], Tensor], steps: int, rate: float) -> nn.Module:
    """Plain flow matching on the batches `draw(step)`."""
    optimizer = torch.optim.Adam(network.parameters(), rate, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, total_steps=steps, pct_start=0.1)
    for step in range(steps):
        x1 = draw(step)
        x0, t = torch.randn_like(x1), torch.rand(len(x1))
        x = torch.lerp(x0, x1, t.view(-1, *[1] * (x1.ndim - 1)))
        optimizer.zero_grad()
        (network(t, x) - (x1 - x0)).square().mean().backward()
        optimizer.step()
        schedule.step()
    return network.eval()
