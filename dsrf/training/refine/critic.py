"""The adversarial term of refinement: a small network that learns to tell samples from real rows.

A fixed kernel weighs every difference alike, and is slow to find a sharp edge. A critic learns where samples are wrong.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu, softplus

from dsrf.devices import seeded
from dsrf.models.networks.conditioning import AddLabel, waves
from dsrf.training.learner import Learner
from dsrf.training.refine.mmd import FeatureMatch
from dsrf.training.settings import TrainingSettings

_OCTAVES = 5
_FREQUENCIES = 32  # Over all features: in many dimensions, fine detail would only fit the sampling noise.
_LEARNING_RATE_TIMES_WIDTH = 0.25


class _CriticSettings(TrainingSettings):
    @property
    def betas(self) -> tuple[float, float]:
        return 0.5, 0.99  # With more momentum, it lags behind the generator and points the wrong way.


class _Logits(nn.Module):
    def __init__(self, size: int, width: int, classes: int) -> None:
        super().__init__()
        octaves = min(_OCTAVES, _FREQUENCIES // size)
        self.frequencies = nn.Buffer(2.0 ** torch.arange(octaves))
        self.first, self.add_label = nn.Linear(size * (1 + 2 * octaves), width), AddLabel(classes, width)
        self.hidden, self.last = nn.Linear(width, width), nn.Linear(width, 1)

    def forward(self, x: Tensor, label: Tensor | None) -> Tensor:
        h = self.add_label(self.first(torch.cat([x, waves(x, self.frequencies)], dim=1)), label)
        return self.last(silu(self.hidden(silu(h))))[:, 0]


class Critic(Learner):
    """Trained with the non-saturating loss (Goodfellow and others, 2014). Every rank keeps one, on the whole batch."""

    def __init__(self, matches: list[FeatureMatch], classes: int, seed: int) -> None:
        self._matches, self._spreads = matches, [match.real.std().clamp(min=1e-6) for match in matches]
        size = sum(match.real.shape[1] for match in matches)
        width = min(256, max(64, 4 * size))
        with seeded(torch.device("cpu"), seed):
            network = _Logits(size, width, classes).to(matches[0].real.device)
        lr = _LEARNING_RATE_TIMES_WIDTH / width
        super().__init__(network, _CriticSettings(lr=lr, warmup=20, clip=None, ema=0.99))

    def learn(self, step: int, features: list[Tensor], real_rows: Tensor, label: Tensor | None) -> tuple[Tensor, ...]:
        """Take a step on `features` and as many real rows. Returns the gradients in them of the generator's loss."""
        features = [part.detach().requires_grad_() for part in features]
        fake = self._joined([match.project(part) for match, part in zip(self._matches, features, strict=True)])
        both = torch.cat([fake.detach(), self._joined([match.real[real_rows] for match in self._matches])])
        fakes, reals = self.network(both, None if label is None else label.repeat(2)).chunk(2)
        loss = (softplus(fakes) + softplus(-reals)).mean()
        self.backward(loss)
        self.update(step, loss.detach())
        return torch.autograd.grad(softplus(-self.network(fake, label)).mean(), features)

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return torch.cat([part / spread for part, spread in zip(parts, self._spreads, strict=True)], dim=1)
