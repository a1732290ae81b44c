"""Gradients through a network that uses activation checkpointing.

The re-entrant forms of it, PyTorch's older one and those copied from guided-diffusion, are written for one case: a
single `backward()`, with inputs and weights that all require gradients. The divergence needs `autograd.grad`, several
times over, on frozen weights. So each of its passes is recast as that one case.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import torch
import torch.utils.checkpoint
from torch import Tensor, nn

from dsrf.errors import InputError

Forward = Callable[[Tensor, Tensor], Tensor]


def call_checkpointed(network: nn.Module, forward: Forward, time: Tensor, x: Tensor) -> Tensor:
    """`forward(time, x)`, which runs `network`, with the gradient for its weights if they train, or else for `x`."""
    if torch.is_grad_enabled() and any(weight.requires_grad for weight in network.parameters()):
        # A block none of whose inputs requires a gradient would pass none to its weights.
        return forward(_tracked(time), _tracked(x))
    with _without_reentrant_checkpoints():
        return _InputGradient.apply(network, forward, time, x) if x.requires_grad else forward(time, x)


class _InputGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, network: nn.Module, forward: Forward, time: Tensor, x: Tensor) -> Tensor:
        ctx.network, ctx.run = network, forward
        ctx.save_for_backward(time, x)
        return forward(time, x)

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise InputError(
                "This network's activation checkpointing has no second derivative. Turn it off, and import it again."
            )
        time, x = ctx.saved_tensors
        weights = [weight for weight in ctx.network.parameters() if weight.is_floating_point() or weight.is_complex()]
        try:
            for weight in weights:
                weight.requires_grad_(True)
            with torch.enable_grad(), _without_reentrant_checkpoints():
                x = x.detach().requires_grad_()
                ctx.run(time, x).backward(incoming)
        finally:
            for weight in weights:
                weight.requires_grad_(False).grad = None
        return None, None, None, x.grad


@contextmanager
def _without_reentrant_checkpoints() -> Iterator[None]:
    """PyTorch's own form refuses to run anywhere within `autograd.grad`, so its blocks are called directly."""
    names = vars(torch.utils.checkpoint)
    function = names["CheckpointFunction"]
    names["CheckpointFunction"] = SimpleNamespace(apply=lambda block, keeps_random_state, *inputs: block(*inputs))
    try:
        yield
    finally:
        names["CheckpointFunction"] = function


def _tracked(tensor: Tensor) -> Tensor:
    return tensor if tensor.requires_grad or not tensor.is_floating_point() else tensor.detach().requires_grad_()
