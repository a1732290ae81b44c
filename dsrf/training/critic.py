"""The adversarial term of refinement: a small network that learns to tell samples from real rows.

A kernel's pull fades with distance, and is slow to find a sharp edge. A critic learns where the samples are wrong.
"""

import dataclasses

import torch
from torch import Tensor, nn
from torch.nn.functional import silu, softplus

from dsrf.devices import seeded
from dsrf.models.networks.conditioning import AddLabel, waves
from dsrf.training.learner import Learner
from dsrf.training.settings import TrainingSettings

_OCTAVES = 5
_FREQUENCIES = 32  # Over all features: in many dimensions, fine detail would only fit the sampling noise.
_LEARNING_RATE_FACTOR = 3  # A critic that lags behind the generator points the wrong way.


class _Logits(nn.Module):
    def __init__(self, real: Tensor, classes: int) -> None:
        super().__init__()
        size, spread = real.shape[1], real.std(dim=0).cpu()
        octaves, width = min(_OCTAVES, _FREQUENCIES // size), min(256, max(64, 4 * size))
        self.mean, self.spread = nn.Buffer(real.mean(dim=0).cpu()), nn.Buffer(spread.where(spread > 0, 1))
        self.frequencies = nn.Buffer(2.0 ** torch.arange(octaves))
        self.first, self.add_label = nn.Linear(size * (1 + 2 * octaves), width), AddLabel(classes, width)
        self.hidden, self.last = nn.Linear(width, width), nn.Linear(width, 1)

    def forward(self, features: Tensor, label: Tensor | None) -> Tensor:
        x = (features - self.mean) / self.spread
        h = self.add_label(self.first(torch.cat([x, waves(x, self.frequencies)], dim=1)), label)
        return self.last(silu(self.hidden(silu(h))))[:, 0]


class Critic(Learner):
    """Trained with the non-saturating loss (Goodfellow and others, 2014). Every rank keeps one, on the whole batch."""

    def __init__(self, real: Tensor, classes: int, settings: TrainingSettings, seed: int) -> None:
        with seeded(torch.device("cpu"), seed):
            network = _Logits(real, classes).to(real.device)
        lr = _LEARNING_RATE_FACTOR * settings.lr
        super().__init__(network, dataclasses.replace(settings, lr=lr, schedule="constant", precision="fp32"))
        self._real = real

    def learn(self, step: int, fake: Tensor, real_rows: Tensor, label: Tensor | None) -> Tensor:
        """Take a step on `fake` and as many real rows. Returns the gradient in `fake` of the generator's loss."""
        labels = None if label is None else label.repeat(2)
        fakes, reals = self.network(torch.cat([fake, self._real[real_rows]]), labels).chunk(2)
        loss = (softplus(fakes) + softplus(-reals)).mean()
        self.backward(loss)
        self.update(step, loss.detach())
        fake = fake.detach().requires_grad_()
        return torch.autograd.grad(softplus(-self.network(fake, label)).mean(), fake)[0]
