"""What training minimises: the error of `v(t, x_t)` against `x1 - x0`, where `x_t = (1 - t) x0 + t x1`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit, ndtri
from torch import Tensor, nn
from torch.nn.functional import normalize

from dsrf.models.inputs import Context
from dsrf.models.networks.conditioning import encode_inputs
from dsrf.training.flow.batches import Batch
from dsrf.training.settings import BaseSettings, DistillSettings, FlowSettings, ReflowSettings

# Both from Lee, Lin and Fanti, "Improving the Training of Rectified Flows".
_U_STEEPNESS = 4.0
_HUBER_KNEE = 0.00054  # Times the root of the dimension.

_L1_KNEE = 2.0**-5
_LOGIT_STD = 1.2


@dataclass(frozen=True)
class FlowLoss:
    settings: FlowSettings
    features: Callable[[Tensor], Tensor] | None = None
    """The features of states, for a distillation's perceptual loss."""

    def draw_times(self, count: int, random: np.random.Generator) -> Tensor:
        uniform = random.random(count)
        if isinstance(self.settings, DistillSettings):
            times = np.floor(uniform * self.settings.steps) / self.settings.steps
        elif isinstance(self.settings, ReflowSettings) and self.settings.times == "u-shaped":
            # The inverse distribution function of a density proportional to cosh(a (t - 1/2)).
            times = 0.5 + np.arcsinh((2 * uniform - 1) * math.sinh(_U_STEEPNESS / 2)) / _U_STEEPNESS
        elif isinstance(self.settings, BaseSettings) and self.settings.times == "logit-normal":
            times = expit(_LOGIT_STD * ndtri(uniform))
        else:
            times = uniform
        return torch.from_numpy(times).float()

    def row_losses(self, network: nn.Module, batch: Batch, t: Tensor) -> Tensor:
        """Each row's loss, `(batch,)`, scaled so that it does not grow with the dimension."""
        context = encode_inputs(network, batch.inputs)
        if (copies := getattr(self.settings, "noises", 1)) == 1:
            return self._losses(network, batch, t, context)

        def repeated(rows: Tensor) -> Tensor:
            return torch.cat([rows] * copies)

        x0 = torch.cat([batch.x0, *(torch.randn_like(batch.x0) for _ in range(copies - 1))])
        times = torch.cat([t.roll(copy) for copy in range(copies)])
        many = Batch(x0, repeated(batch.x1), mask=None if batch.mask is None else repeated(batch.mask))
        losses = self._losses(network, many, times, {name: repeated(rows) for name, rows in context.items()})
        return losses.view(copies, -1).mean(dim=0)

    def _losses(self, network: nn.Module, batch: Batch, t: Tensor, context: Context) -> Tensor:
        t_rows = t.view(-1, *[1] * (batch.x0.ndim - 1))
        x_t, wanted = _state_and_velocity(batch, t_rows)
        # A network may know a better loss, as cross-entropy is for categories.
        needs_velocity = self.features is not None or batch.path is not None or self.settings.loss == "l1"
        if hasattr(network, "row_losses") and not needs_velocity:
            losses = network.row_losses(t, x_t, batch.x1, context)  # type: ignore[operator]
        else:
            velocity = network(t, x_t, context).float()
            errors, counted = velocity - wanted, batch.inputs.mask
            squares = (errors if counted is None else errors.where(counted, 0)).square()
            is_absolute = self.settings.loss == "l1"
            losses = _counted_means((squares + _L1_KNEE**2).sqrt() - _L1_KNEE if is_absolute else squares, batch)
        if self.settings.loss == "huber":
            losses = (losses + _HUBER_KNEE**2).sqrt() - _HUBER_KNEE
        if self.features is not None and isinstance(self.settings, DistillSettings):
            with torch.no_grad():
                end = normalize(self.features(batch.x1 if batch.path is None else x_t + (1 - t_rows) * wanted).float())
            reached = normalize(self.features(x_t + (1 - t_rows) * velocity).float())
            losses = losses + self.settings.perceptual_weight * (reached - end).square().sum(1)
        return losses


def _state_and_velocity(batch: Batch, t: Tensor) -> tuple[Tensor, Tensor]:
    """On the straight line between a pair's ends; or, at the time of a step, on that step's own part of the path."""
    if batch.path is None:
        return torch.lerp(batch.x0, batch.x1, t), batch.x1 - batch.x0
    points, steps = torch.cat([batch.x0[:, None], batch.path, batch.x1[:, None]], dim=1), batch.path.shape[1] + 1
    rows, step = torch.arange(len(t), device=t.device), (t.flatten() * steps).round().long()
    return points[rows, step], steps * (points[rows, step + 1] - points[rows, step])


def _counted_means(losses: Tensor, batch: Batch) -> Tensor:
    if (counted := batch.inputs.mask) is not None:
        counts = counted.expand(losses.shape).flatten(1).sum(1)
        return losses.flatten(1).sum(1) / counts.clamp(min=1)
    return (losses if batch.mask is None else losses * batch.mask).flatten(1).mean(1)
