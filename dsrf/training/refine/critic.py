"""The adversarial term of refinement: a small network that learns to tell samples from real rows.

A fixed kernel weighs every difference alike, and is slow to find a sharp edge. A critic learns where samples are wrong.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu, softplus

from dsrf.devices import seeded, upload
from dsrf.models.inputs import InputBatch
from dsrf.models.networks.conditioning import Inputs, encode_inputs, fourier_features, input_embedding
from dsrf.training.learner import Learner
from dsrf.training.refine.mmd import FeatureMatch
from dsrf.training.refine.terms import Samples
from dsrf.training.settings import TrainingSettings

_OCTAVES = 5
_FREQUENCIES = 32  # Over all features: in many dimensions, fine detail would only fit the sampling noise.
_LEARNING_RATE_TIMES_WIDTH = 0.25


class _CriticSettings(TrainingSettings):
    @property
    def betas(self) -> tuple[float, float]:
        return 0.5, 0.99  # With more momentum, it lags behind the generator and points the wrong way.


class _Logits(nn.Module):
    def __init__(self, size: int, width: int, inputs: Inputs) -> None:
        super().__init__()
        octaves = min(_OCTAVES, _FREQUENCIES // size)
        self.frequencies = nn.Buffer(2.0 ** torch.arange(octaves))
        self.first, self.add_label = nn.Linear(size * (1 + 2 * octaves), width), input_embedding(inputs, width)
        self.hidden, self.last = nn.Linear(width, width), nn.Linear(width, 1)

    def forward(self, x: Tensor, inputs: InputBatch) -> Tensor:
        context = encode_inputs(self, inputs)
        h = self.add_label(self.first(torch.cat([x, fourier_features(x, self.frequencies)], dim=1)), context)
        return self.last(silu(self.hidden(silu(h))))[:, 0]


class Critic(Learner):
    """Trained with the non-saturating loss (Goodfellow and others, 2014). Every rank keeps one, on the whole batch."""

    def __init__(self, matches: list[FeatureMatch], inputs: Inputs, seed: int) -> None:
        self._matches, self._stds = matches, [match.real.std().clamp(min=1e-6) for match in matches]
        self._takes_class, size = bool(inputs), sum(match.real.shape[1] for match in matches)
        width = min(256, max(64, 4 * size))
        with seeded(torch.device("cpu"), seed):
            network = _Logits(size, width, inputs).to(matches[0].real.device)
        lr = _LEARNING_RATE_TIMES_WIDTH / width
        super().__init__(network, _CriticSettings(lr=lr, warmup=20, clip=None, ema=0.99))

    def __call__(self, samples: Samples) -> Tensor:
        """Take a step on the samples and as many real rows, and return the generator's loss."""
        rows = upload(torch.cat([group.one_real_row_each for group in samples.comparison.groups]), self.device)
        inputs = (samples.comparison.inputs if self._takes_class else InputBatch()).map(
            lambda part: upload(part, self.device)
        )
        fake = self._joined([match.project(part) for match, part in zip(self._matches, samples.features, strict=True)])
        both = torch.cat([fake.detach(), self._joined([match.real[rows] for match in self._matches])])
        fakes, reals = self.network(both, inputs.map(lambda part: part.repeat(2))).chunk(2)
        loss = (softplus(fakes) + softplus(-reals)).mean()
        self.backward(loss)
        self.update(samples.step, loss.detach())
        return softplus(-self.network(fake, inputs)).mean()

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return torch.cat([part / std for part, std in zip(parts, self._stds, strict=True)], dim=1)
