"""DDIM as Euler steps, for a model whose owner samples with it.

A DDIM step that clips its predicted data keeps the predicted noise as it was, so it has no limit as an ODE. Its
samples can be matched only by taking the same steps.
"""

import torch
from torch import Tensor, nn

from dsrf.models.inputs import Context
from dsrf.models.networks.adapter import Adapter
from dsrf.models.networks.conditioning import NO_CONTEXT
from dsrf.models.networks.schedules import Betas


def for_steps(network: nn.Module, steps: int) -> nn.Module:
    """The velocity to take `steps` Euler steps of. For most networks that is their own."""
    follows_ddim = isinstance(network, Adapter) and network.diffusion and network.diffusion.settings.ddim
    return Ddim(network, steps) if follows_ddim else network  # type: ignore[arg-type]


class Ddim(nn.Module):
    """Each Euler step lands where that step of diffusers' `DDIMScheduler` does, by default under its own defaults.

    With `trailing`, the first step starts at the schedule's last. With `follows_clip`, the predicted noise is computed
    again from the clipped data, as it is in DDPM's sampler and in the flow.
    """

    def __init__(self, adapter: Adapter, steps: int, trailing: bool = False, follows_clip: bool = False) -> None:
        super().__init__()
        assert adapter.diffusion and isinstance(adapter.diffusion.settings.schedule, Betas)
        schedule = adapter.diffusion.settings.schedule
        self.adapter, self.settings, self.steps = adapter, adapter.diffusion.settings, steps
        taken = min(steps, schedule.steps)  # Any further steps stand still.
        numbers = torch.arange(taken - 1, -1, -1) * (schedule.steps // taken)
        if trailing:
            numbers = (torch.arange(taken, 0, -1) * (schedule.steps / taken)).round().long() - 1
        self.follows_clip = follows_clip
        signal = torch.cat([schedule.signal()[numbers], torch.ones(1)])
        noise = (1 - signal**2).sqrt()
        self.table = torch.stack(
            [numbers * schedule.step_scale, signal[:-1], noise[:-1], signal[1:], noise[1:]]
        ).tolist()

    def forward(self, t: Tensor, x: Tensor, context: Context = NO_CONTEXT) -> Tensor:
        index, last = (t.expand(x.shape[0]) * self.steps).round().long(), len(self.table[0]) - 1
        time, *levels = (x.new_tensor(column)[index.clamp(max=last)] for column in self.table)
        signal, noise, next_signal, next_noise, moves = (
            one.view(-1, *[1] * (x.dim() - 1)) for one in (*levels, (index <= last).float())
        )
        prediction = self.adapter.predict(time.long() if self.settings.whole_steps else time, x, context)
        if self.settings.predicts == "noise":
            data, epsilon = (x - noise * prediction) / signal, prediction
        else:
            data = prediction if self.settings.predicts == "data" else signal * x - noise * prediction
            epsilon = (x - signal * data) / noise
        if limits := self.settings.limits:
            data = data.clamp(*limits)
            epsilon = (x - signal * data) / noise if self.follows_clip else epsilon
        return (next_signal * data + next_noise * epsilon - x) * (moves * self.steps)
