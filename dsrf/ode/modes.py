"""Running a caller's velocity for inference, and handing it back as it was."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

import torch
from torch import nn


@contextmanager
def evaluating(velocity: object) -> Iterator[None]:
    """Turn off dropout and gradients, yet leave autograd within reach. Each module's mode is put back afterwards."""
    networks = [part for part in _parts(velocity) if isinstance(part, nn.Module)]
    training = [module for network in networks for module in network.modules() if module.training]
    for module in training:
        module.training = False
    try:
        with torch.inference_mode(False), torch.no_grad():
            yield
    finally:
        for module in training:
            module.training = True


def _parts(velocity: object) -> Iterator[object]:
    """The callable and what it refers to directly, since a network is often passed as `lambda t, x: net(x, t)`."""
    if isinstance(velocity, partial):
        yield from (*_parts(velocity.func), *velocity.args, *velocity.keywords.values())
    elif inspect.isfunction(velocity):
        yield from map(velocity.__globals__.get, velocity.__code__.co_names)
        for cell in velocity.__closure__ or ():
            with suppress(ValueError):  # A variable that has not been assigned yet.
                yield cell.cell_contents
    else:
        owner = getattr(velocity, "__self__", velocity)
        yield from (owner, *getattr(owner, "__dict__", {}).values())
