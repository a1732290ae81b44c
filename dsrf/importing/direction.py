"""Telling from a model alone whether its time runs from the noise to the data.

At the noise's end of a flow trained on independent pairs, `x` says nothing of the data, so `v(0, x) = mean - x`
exactly: `x + v` is the same for every `x`. After reflow, `x + v` is a sample, and for images in [-1, 1] it still varies
much less than `x`. So the check looks for the end and the sign at which the velocity cancels the noise.
"""

import math

import torch

from dsrf.models.model import Model
from dsrf.models.networks import Diffusers, External
from dsrf.models.spaces import Images

_VALUES = 4096  # Enough to settle a variance within a few percent.
_CLEARLY_LESS = 0.5
# The share of the noise's variance that may remain. Points have no known range, so only the exact case counts.
_REMAINDER_OF_IMAGES = 0.6
_REMAINDER_OF_POINTS = 0.05


@torch.no_grad()
def time_direction_warning(model: Model) -> str | None:
    """A sentence if the model seems to run backwards, otherwise `None`."""
    rows = range(max(4, _VALUES // math.prod(model.shape)))
    noise = model.noise(0, rows)
    label = model.labels(rows, wanted=(0,))
    remainders = {}
    for end in (0, 1):
        velocity = model(noise.new_full((len(noise),), end), noise, label)
        for sign in (1, -1):
            remainders[end, sign] = float((noise + sign * velocity).var(0).mean() / noise.var(0).mean())
    (end, sign), least = min(remainders.items(), key=lambda item: item[1])
    limit = _REMAINDER_OF_IMAGES if isinstance(model.spec.space, Images) else _REMAINDER_OF_POINTS
    if not least < min(limit, _CLEARLY_LESS * remainders[0, 1]):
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
