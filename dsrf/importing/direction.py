"""Telling from a model alone whether its time runs from the noise to the data.

At the noise's end of a flow trained on independent pairs, `x` says nothing of the data, so `v(0, x) = mean - x`
exactly: `x + v` is the same for every `x`. After reflow, `x + v` is a sample, and for images in [-1, 1] it still varies
much less than `x`. So the check looks for the end and the sign at which the velocity cancels the noise.
"""

import math

import torch
from torch import Tensor

from dsrf.models.model import Model
from dsrf.models.networks import Diffusers, External
from dsrf.models.spaces import Images

_VALUES = 4096  # Enough to settle a variance within a few percent.
_INSET = 0.03  # At the very ends an exact flow is symmetric: v(1, x) = x mirrors v(0, x) = mean - x.
_CANCELLED = 0.6  # The noise counts as cancelled when less than this share of its variance remains.
_CLEARLY_LESS = 0.5
_STRAIGHT = 0.25


@torch.no_grad()
def time_direction_warning(model: Model) -> str | None:
    """A sentence if the model seems to run backwards, otherwise `None`."""
    if getattr(model.spec.network, "diffusion", None):
        return None  # Its schedule fixes the direction.
    rows = range(max(4, _VALUES // math.prod(model.shape)))
    noise, first = model.noise(0, rows), model.spec.dummy_values(range(1))
    context = model.encode({name: values.repeat(len(rows), axis=0) for name, values in first.items()})

    def velocity(t: float, x: Tensor) -> Tensor:
        return model(x.new_full((len(x),), t), x, context)

    ends = velocity(_INSET, noise), velocity(1 - _INSET, noise)
    remainders = {
        (end, sign): float((noise + sign * (1 - _INSET) * ends[end]).var(0).mean() / noise.var(0).mean())
        for end in (0, 1)
        for sign in (1, -1)
    }
    (end, sign), least = min(remainders.items(), key=lambda item: item[1])
    if not least < _CANCELLED < remainders[0, 1] or least > _CLEARLY_LESS * remainders[0, 1]:
        return None
    # Other rows have no known range, so a straight flow that widens the noise is as plausible as its reverse.
    if not isinstance(model.spec.space, Images):
        bend = velocity(0.5, noise + (0.5 - _INSET) * ends[0]) - ends[0]
        if bend.square().mean() < _STRAIGHT * ends[0].square().mean():
            return None
    return _advice(model, end, sign)


def _advice(model: Model, end: int, sign: int) -> str:
    if end == 0:
        return (
            "The velocity seems to point the wrong way in time, towards the noise. If the samples look wrong, import "
            "it through a --factory whose module negates the output."
        )
    network = model.spec.network
    noise_at = network.noise_at if isinstance(network, External | Diffusers) else 0
    remedy = f"import it again with --noise-at {1 - noise_at}"
    if sign == 1:
        remedy += " and a --factory whose module negates the output"
    elif not isinstance(network, External | Diffusers):
        remedy += " and a --factory"
    return f"Time seems to run the wrong way: the noise lies at its other end. If the samples look wrong, {remedy}."
