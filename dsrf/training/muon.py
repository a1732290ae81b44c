"""The Muon optimizer (Jordan and others, 2024): momentum, with each matrix's update made nearly orthogonal.

PyTorch's own takes no convolutions, and computes in bfloat16 even on a processor that only emulates it.
"""

import math
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn

from dsrf.training.settings import TrainingSettings

_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_ITERATIONS = 5
_ADAM_RMS = 0.2  # Updates as large as Adam's let the two share a learning rate (Liu and others, 2025).
_MIN_SIDE = 17  # A thinner matrix reads the input or writes the output, where Adam does better.


def hidden_matrices(network: nn.Module) -> set[Tensor]:
    """The weights that Muon suits."""
    layers = (layer for layer in network.modules() if isinstance(layer, nn.Linear | nn.modules.conv._ConvNd))
    weights = (layer.weight for layer in layers if isinstance(layer.weight, nn.Parameter))
    return {w for w in weights if w.is_floating_point() and min(len(w), w[0].numel()) >= _MIN_SIDE}


def orthogonalise(matrices: Tensor, iterations: int = _ITERATIONS, bf16: bool = False) -> Tensor:
    """Each of `matrices` `(n, rows, columns)` with its singular vectors kept, and its singular values near 1.

    Fewer iterations than five start nearer to that: the rows are scaled by the Gram matrix's row sums, which bounds the
    singular values by 1 (Prach and Lampert, 2022). The result is then rescaled to the norm of an orthogonal matrix.
    """
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT, iterations, bf16).mT
    a, b, c = _NEWTON_SCHULZ
    x = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-12)
    x = x.bfloat16() if bf16 else x
    gram, is_short = x @ x.mT, iterations < _ITERATIONS
    if is_short:
        scale = gram.abs().sum(dim=2, keepdim=True).clamp(min=1e-12).rsqrt()
        x, gram = scale * x, scale * gram * scale.mT
    for iteration in range(iterations):
        gram = x @ x.mT if iteration else gram
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    x = x.to(matrices.dtype)
    return x * (x.shape[1] ** 0.5 / x.norm(dim=(1, 2), keepdim=True).clamp(min=1e-12)) if is_short else x


class Muon(torch.optim.Optimizer):
    found_inf: Tensor | None = None
    """As on PyTorch's fused optimizers: where this is 1, a step changes nothing, and the host need not look."""

    def __init__(self, weights: list[Tensor], settings: TrainingSettings, bf16: bool) -> None:
        super().__init__(weights, {"lr": settings.lr})
        self._momentum, self._iterations, self._bf16 = settings.betas[0], settings.muon_iterations, bf16
        self._weight_decay = settings.weight_decay

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        lr = group["lr"] if self.found_inf is None else group["lr"] * (1 - self.found_inf)
        alike = defaultdict(list)  # Matrices of one shape share their products.
        for weight in group["params"]:
            if weight.grad is not None:
                alike[len(weight), weight[0].numel()].append(weight)
        for shape, weights in alike.items():
            directions = torch.stack([self._direction(weight).reshape(shape) for weight in weights])
            updates = orthogonalise(directions, self._iterations, self._bf16)
            if self._weight_decay:
                torch._foreach_mul_(weights, 1 - lr * self._weight_decay)
            size = -lr * _ADAM_RMS * math.sqrt(max(shape))
            if isinstance(size, Tensor):
                updates, size = updates.mul_(size), 1
            for weight, update in zip(weights, updates, strict=True):
                weight.add_(update.reshape(weight.shape), alpha=size)

    def _direction(self, weight: Tensor) -> Tensor:
        """Nesterov's look ahead, once the momentum has taken in the gradient."""
        assert weight.grad is not None
        if not (state := self.state[weight]):
            state["momentum"] = torch.zeros_like(weight)
        gradient = weight.grad if self.found_inf is None else weight.grad.where(self.found_inf == 0, state["momentum"])
        return gradient.lerp(state["momentum"].lerp_(gradient, 1 - self._momentum), self._momentum)
