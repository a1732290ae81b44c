"""dsrf's work as one would first write it in PyTorch. The self-test and the benchmarks time dsrf beside these."""

import copy
from collections.abc import Callable
from itertools import chain, repeat
from typing import Any, cast

import torch
from scipy.integrate import RK45
from torch import Tensor, nn

from dsrf.data import Dataset
from dsrf.models.model import Model


def search_step(network: nn.Module, x: Tensor, delta: float, candidates: int, probes: int) -> Tensor:
    """Algorithm 1, batched over rows, in fp32, with one forward pass for each candidate."""
    t = x.new_zeros(len(x))

    def estimate(state: Tensor) -> tuple[Tensor, Tensor]:
        state = state.detach().requires_grad_()
        v, total = network(t, state), x.new_zeros(len(x))
        for _ in range(probes):
            z = torch.randint_like(state, 2) * 2 - 1
            total += (torch.autograd.grad(v, state, z, retain_graph=True)[0] * z).flatten(1).sum(dim=1)
        return v.detach(), (total / probes / x[0].numel()).abs()

    best = x.clone()
    best_v, least = estimate(x)
    for _ in range(candidates):
        state = x + delta * torch.randn_like(x)
        v, divergence = estimate(state)
        better = divergence < least
        best[better], best_v[better], least[better] = state[better], v[better], divergence[better]
    return best + best_v


@torch.no_grad()
def rk45(velocity: Callable[[Tensor, Tensor], Tensor], x: Tensor, tolerance: float) -> Tensor:
    """Dormand and Prince's method, with one step size for all rows, which the worst row sets."""

    def combined(weights: list[float], slopes: list[Tensor]) -> Tensor:
        return torch.stack([weight * slope for weight, slope in zip(weights, slopes, strict=False)]).sum(dim=0)

    t, h, first = 0.0, 0.1, velocity(x.new_zeros(len(x)), x)
    while t < 1 - 1e-9:
        h, slopes = min(h, 1 - t), [first]
        for weights, node in zip([*RK45.A[1:].tolist(), RK45.B.tolist()], [*RK45.C[1:].tolist(), 1], strict=True):
            end = x + h * combined(weights, slopes)
            slopes.append(velocity(x.new_full((len(x),), t + node * h), end))
        errors = h * combined(RK45.E.tolist(), slopes) / (tolerance * (1 + torch.maximum(x.abs(), end.abs())))
        error = errors.flatten(1).square().mean(dim=1).max().sqrt().item()
        if error <= 1:
            t, x, first = t + h, end, slopes[-1]
        h *= min(10, max(0.2, 0.9 * (error + 1e-10) ** -0.2))
    return x


def training_loop(model: Model, data: Dataset, batch_size: int) -> Callable[[], None]:
    """One step at each call, as most tutorials write it: a DataLoader, default Adam, and an EMA weight by weight."""
    network, average = copy.deepcopy(model.network), copy.deepcopy(model.network)
    optimizer = torch.optim.Adam(network.parameters(), 2e-4)
    loader = torch.utils.data.DataLoader(cast(Any, data), batch_size, shuffle=True, drop_last=True)
    batches = chain.from_iterable(repeat(loader))

    def step() -> None:
        x1 = model.spec.space.encode(next(batches).to(model.device))
        x0, t = torch.randn_like(x1), torch.rand(len(x1)).to(model.device)
        x_t = torch.lerp(x0, x1, t.view(-1, *[1] * (x1.ndim - 1)))
        optimizer.zero_grad()
        (network(t, x_t) - (x1 - x0)).square().mean().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        with torch.no_grad():
            for kept, weight in zip(average.parameters(), network.parameters(), strict=True):
                kept.mul_(0.999).add_(weight, alpha=0.001)

    return step
