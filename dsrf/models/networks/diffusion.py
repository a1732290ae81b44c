"""A diffusion model as a flow.

With `x = t x1 + (1 - t) noise`, the velocity `x1 - noise` follows from a prediction of either term:

    of the data d:    (d - x) / (1 - t)
    of the noise e:   (x - e) / t

Each multiplies the network's error without bound at one end. So the network is asked only about times between `t_min`
and `t_max`. Before them it predicts the data from the state scaled to the noise of a later time, and after them the
velocity is that of an earlier time.

A short schedule ends before the signal is gone, and its own sampler takes the noise for that last step's state. The
flow then does the same: its path runs straight from that state to the data.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Literal, Self

import torch
from torch import Tensor, nn

from dsrf.models.networks.schedules import Betas, Schedule, Sigmas, Straight
from dsrf.settings import Fraction, Positive, added, settings

Prediction = Literal["noise", "data", "v", "edm"]

_NOISE_CUTOFF = 0.03
_SHORT_SIGNAL = 0.1  # Less than this, as Stable Diffusion's schedule leaves, moves a sample very little.
_RETRAINED_T_MIN, _RETRAINED_T_MAX, _RETRAINED_SLOPE = 0.25, 0.9, 0.5


@settings
class Diffusion:
    """How to read a diffusion model's network as a velocity."""

    predicts: Prediction
    """The noise, the data, Salimans and Ho's v, or the output of the network inside EDM's preconditioning."""
    schedule: Schedule
    """The noise levels that it was trained on."""
    t_min: Fraction
    """The time that the network is asked about at t = 0."""
    t_max: Fraction
    """The time that it is asked about at t = 1."""
    slope: Fraction = 0.0
    """How fast that time moves away from either end, until it meets t."""
    whole_steps: bool = False
    """The network takes only whole steps, as integers, so it is told the nearest."""
    clip: Positive | None = added(None)
    """The predicted data is clipped to plus or minus this at each step."""
    ddim: bool = added(False)
    """Sampling in N steps takes the N steps of DDIM, in place of Euler steps of the flow."""
    clip_centre: float = added(0.0)
    """The middle of the range that `clip` keeps to."""
    start_signal: Fraction = added(0.0)
    """The factor on the data at a short schedule's last step, where the flow starts."""

    @classmethod
    def as_trained(
        cls, predicts: Prediction, schedule: Schedule, limits: tuple[float, float] | None = None, ddim: bool = False
    ) -> Self:
        """The settings that follow the model's own sampler, which clips the predicted data to any `limits`."""
        times = schedule.times()
        t_min = max(float(times[-1]), _NOISE_CUTOFF if predicts == "noise" else 0)
        plain = cls(predicts, schedule, t_min, min(float(times[0]), 1 - 1e-4), ddim=ddim)
        if isinstance(schedule, Betas) and schedule.signal()[-1] > _SHORT_SIGNAL:
            plain = dataclasses.replace(plain, start_signal=float(schedule.signal()[-1]))
        return plain.clipped(limits)

    @property
    def limits(self) -> tuple[float, float] | None:
        return (self.clip_centre - self.clip, self.clip_centre + self.clip) if self.clip else None

    def clipped(self, limits: tuple[float, float] | None) -> Self:
        low, high = limits or (0, 0)
        return dataclasses.replace(self, clip=(high - low) / 2 or None, clip_centre=(high + low) / 2)

    @property
    def start(self) -> tuple[float, float]:
        """The factors on the data and on the noise in the state that the flow starts from."""
        return self.start_signal, math.sqrt(1 - self.start_signal**2)

    def for_retraining(self) -> Self:
        """Settings that keep the prediction-to-velocity factor small at both ends, and still tell all times apart.

        A one-step sample comes from t = 0 alone, where a noise predictor has learned to return its input and would
        have to encode the whole sample in the last bits of its output. At t = 0.25 it already denoises.
        Clipping would stop the gradient, so it is left to the space's decoder.
        """
        t_max = min(self.t_max, _RETRAINED_T_MAX) if self.predicts == "data" else self.t_max
        t_min = max(self.t_min, _RETRAINED_T_MIN)
        return dataclasses.replace(self.clipped(None), t_min=t_min, t_max=t_max, slope=_RETRAINED_SLOPE, ddim=False)


class DiffusionFlow(nn.Module):
    """The velocity that follows from `predict(time, y)`, a diffusion network called in its own terms."""

    times: Tensor

    def __init__(self, settings: Diffusion) -> None:
        super().__init__()
        self.settings = settings
        self.register_buffer("times", settings.schedule.times().float(), persistent=False)

    def forward(self, predict: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor) -> Tensor:
        signal, noise = self.settings.start
        if not signal:
            return self._velocity(predict, t, x)
        # The state is `a data + s noise`, and dividing by a + s puts it on the path that `_velocity` knows.
        a = t + (1 - t) * signal
        total = a + (1 - t) * noise
        velocity = self._velocity(predict, a / total, x / _by_row(total, x))
        return ((1 - signal - noise) * x + noise * velocity) / _by_row(total, x)

    def _velocity(self, predict: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor) -> Tensor:
        by_row = partial(_by_row, like=x)
        asked, time, input_scale = self.inputs(t)
        # All of these depend on the time alone, so a one-step export folds them into constants.
        remaining = 1 - torch.minimum(t, asked)
        shrink = (1 - asked) / remaining
        skip, gain = self._coefficients(asked)
        prediction = predict(time, by_row(shrink * input_scale) * x)
        velocity = by_row((shrink - 1) / remaining + shrink**2 * skip) * x + by_row(shrink * gain) * prediction
        if limits := self.settings.limits:
            data = x + by_row(remaining) * velocity
            return velocity + (data.clamp(*limits) - data) / by_row(remaining)
        return velocity

    def inputs(self, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The time that the network is asked about, that time in its own terms, and the scale of its input."""
        settings, schedule = self.settings, self.settings.schedule
        first = settings.start_signal / sum(settings.start)
        t = torch.maximum(t, settings.t_min + settings.slope * (t - first if first else t))
        t = torch.minimum(t, settings.t_max - settings.slope * (1 - t))
        if isinstance(schedule, Betas):
            step = self._step(t)
            return t, step.round().long() if settings.whole_steps else step * schedule.step_scale, 1 / _state_std(t, 1)
        if isinstance(schedule, Straight):
            return t, (1 - t if schedule.noise_at else t) * schedule.time_scale, torch.ones_like(t)
        sigma = (1 - t) / t
        if schedule.sigma_data is None:
            return t, sigma, 1 / t
        return t, sigma.log() / 4, 1 / _state_std(t, schedule.sigma_data)

    def _step(self, t: Tensor) -> Tensor:
        """The step at `t`, interpolated. It counts, because ONNX has no binary search."""
        before = (self.times[1:-1] > t[:, None]).sum(1)
        above, below = self.times[before], self.times[before + 1]
        return before + ((above - t) / (above - below).clamp(min=1e-12)).clamp(0, 1)

    def _coefficients(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The velocity at `t` is the first times the state, plus the second times the prediction."""
        predicts, schedule = self.settings.predicts, self.settings.schedule
        if predicts == "noise":
            return 1 / t, -1 / t
        if predicts == "data":
            return -1 / (1 - t), 1 / (1 - t)
        # Up to its sign, v is what EDM's inner network predicts for data of standard deviation 1.
        sigma_data = (schedule.sigma_data if isinstance(schedule, Sigmas) else None) or 1.0
        std = _state_std(t, sigma_data)
        return (t * sigma_data**2 - (1 - t)) / std**2, (-sigma_data if predicts == "v" else sigma_data) / std


def _by_row(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *[1] * (like.dim() - 1))


def _state_std(t: Tensor, sigma_data: float) -> Tensor:
    """The standard deviation of the state at `t`, if the data's is `sigma_data`."""
    return ((1 - t) ** 2 + (t * sigma_data) ** 2).sqrt()
