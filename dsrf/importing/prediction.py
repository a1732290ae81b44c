"""Telling from a network alone whether it predicts the noise.

Given pure noise at a noisy step, such a network returns its input, and goes on doing so for half of its schedule. A
flow's velocity follows its input only at the very end of time, and a prediction of the data or of v not even there.
"""

import math

import torch
from torch import Tensor

from dsrf.models.inputs import Context
from dsrf.models.model import Model
from dsrf.models.networks import Lerobot
from dsrf.models.networks.adapter import Adapter

_VALUES = 4096
_USUAL_STEPS = 1000
_SPREAD_HALFWAY = 0.5**0.5  # That of a flow's state, for data of spread 1.


@torch.no_grad()
def prediction_warning(model: Model) -> str | None:
    """A sentence if an imported network seems to predict something other than what it was imported as."""
    network = model.network
    if not isinstance(network, Adapter) or isinstance(model.spec.network, Lerobot):  # Its config leaves no doubt.
        return None
    rows = range(max(2, _VALUES // math.prod(model.shape)))
    noise, context = model.noise(0, rows), model.context(rows)
    if network.diffusion is None:
        if any(_predicts_noise(network, steps, noise, context) for steps in {network.time_scale, _USUAL_STEPS}):
            return (
                "The network behaves like a diffusion model that predicts the noise, but is read as a flow. If the "
                "samples look wrong, import it again with --predicts noise and its --schedule, which is often linear."
            )
        return None
    t, time, scale = network.diffusion.inputs(torch.zeros(len(noise)))
    slope, _ = _fit(network.predict(time, float(scale[0] * (1 - t[0])) * noise, context), noise)
    stated = network.diffusion.settings.predicts
    if stated == "noise" and not 0.5 < slope < 1.5:
        return (
            "The network does not return pure noise unchanged, as one that predicts the noise would. "
            "If the samples look wrong, check --predicts and --schedule."
        )
    if stated != "noise" and slope > 0.8:
        return (
            "The network returns pure noise unchanged, as one that predicts the noise does. "
            "If the samples look wrong, import it again with --predicts noise."
        )
    return None


def _predicts_noise(network: Adapter, steps: float, noise: Tensor, context: Context) -> bool:
    def fit(share: float, x: Tensor) -> tuple[float, float]:
        return _fit(network.predict(torch.full((len(x),), share * steps), x, context), x)

    try:
        for share in (0.97, 0.85):
            slope, rest = fit(share, noise)
            if not (abs(slope - 1) < 0.05 and rest < 0.3):
                return False
        return fit(0.5, _SPREAD_HALFWAY * noise)[0] > 0.66
    except Exception:  # A flow need not accept times beyond its own.
        return False


def _fit(output: Tensor, x: Tensor) -> tuple[float, float]:
    """The slope of `output` against `x`, and the size of what that leaves, relative to `x`. Both are centred first."""
    output, x = output - output.mean(0), x - x.mean(0)
    slope = (output * x).sum() / x.square().sum()
    return float(slope), float((output - slope * x).norm() / x.norm())
