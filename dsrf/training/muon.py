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


def orthogonalise(
    matrices: Tensor, iterations: int = _ITERATIONS, bf16: bool = False, block: int | None = None
) -> Tensor:
    """Each of `matrices` `(n, rows, columns)` with its singular vectors kept, and its singular values near 1.

    Fewer iterations than five start nearer to that: the rows are scaled by the Gram matrix's row sums, which bounds the
    singular values by 1 (Prach and Lampert, 2022). The result is then rescaled to the norm of an orthogonal matrix.

    With `block`, the shorter side is cut into equal parts of at most that size, and each is treated on its own.
    """
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT, iterations, bf16, block).mT
    if block and (rows := _block_rows(matrices.shape[1], block)) < matrices.shape[1]:
        return orthogonalise(matrices.reshape(-1, rows, matrices.shape[2]), iterations, bf16).view(matrices.shape)
    a, b, c = _NEWTON_SCHULZ
    x = matrices / _norms(matrices)
    x = x.bfloat16() if bf16 else x
    gram, is_short = x @ x.mT, iterations < _ITERATIONS
    if is_short:
        scale = gram.abs().sum(dim=2, keepdim=True).clamp(min=1e-12).rsqrt()
        x, gram = x.mul_(scale), gram.mul_(scale).mul_(scale.mT)
    for iteration in range(iterations):
        gram = x @ x.mT if iteration else gram
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    x = x.to(matrices.dtype)
    return x.mul_(x.shape[1] ** 0.5 / _norms(x)) if is_short else x


def _norms(matrices: Tensor) -> Tensor:
    return torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True).clamp_(min=1e-12)


def _block_rows(side: int, most: int) -> int:
    """A side with no large enough divisor stays whole."""
    return next((rows for rows in range(min(most, side), most // 2, -1) if side % rows == 0), side)


class Muon(torch.optim.Optimizer):
    found_inf: Tensor | None = None
    """As on PyTorch's fused optimizers: where this is 1, a step changes nothing, and the host need not look."""

    def __init__(self, weights: list[Tensor], settings: TrainingSettings, bf16: bool) -> None:
        super().__init__(weights, {"lr": settings.lr})
        self._momentum, self._iterations, self._bf16 = settings.betas[0], settings.muon_iterations, bf16
        self._block, self._weight_decay = settings.muon_block, settings.weight_decay

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        lr = group["lr"] if self.found_inf is None else group["lr"] * (1 - self.found_inf)
        alike = defaultdict(list)  # Matrices of one shape share their products.
        for weight in group["params"]:
            if weight.grad is not None:
                alike[len(weight), weight[0].numel()].append(weight)
        for shape, weights in alike.items():
            directions = torch.stack([direction.reshape(shape) for direction in self._directions(weights)])
            updates = orthogonalise(directions, self._iterations, self._bf16, self._block)
            if self._weight_decay:
                torch._foreach_mul_(weights, 1 - lr * self._weight_decay)
            size = -lr * _ADAM_RMS * math.sqrt(max(shape))
            if isinstance(size, Tensor):
                updates, size = updates.mul_(size), 1
            for weight, update in zip(weights, updates, strict=True):
                weight.add_(update.reshape(weight.shape), alpha=size)

    def _directions(self, weights: list[Any]) -> list[Tensor]:
        """Nesterov's look ahead, once the momentum has taken in the gradient. The gradients are used up."""
        for weight in weights:
            if not self.state[weight]:
                self.state[weight]["momentum"] = torch.zeros_like(weight)
        gradients, momenta = [weight.grad for weight in weights], [self.state[weight]["momentum"] for weight in weights]
        if self.found_inf is not None:
            gradients = [one.where(self.found_inf == 0, kept) for one, kept in zip(gradients, momenta, strict=True)]
        torch._foreach_lerp_(momenta, gradients, 1 - self._momentum)
        torch._foreach_lerp_(gradients, momenta, self._momentum)
        return gradients
