"""Refinement: training a generator until its samples' features are distributed as those of real rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from dsrf import workers
from dsrf.devices import upload
from dsrf.models.generator import Generator
from dsrf.models.inputs import InputBatch
from dsrf.models.model import Model
from dsrf.models.spaces import Latents
from dsrf.training.learner import Learner
from dsrf.training.refine.comparisons import Comparer, Comparison
from dsrf.training.refine.terms import LossTerm, Samples
from dsrf.training.settings import TrainingSettings
from dsrf.training.trainer import Trainer

Features = Callable[[Tensor], list[Tensor]]
"""From states to several sets of features, each float32 `(n, F)`. Each set is matched on its own."""


@dataclass(frozen=True)
class Objective:
    features: Features
    compare: Comparer
    terms: Sequence[LossTerm]
    """The loss is their sum. The log shows the first."""
    learners: Mapping[str, Learner]
    """The terms that learn, such as a critic, by the name under which checkpoints hold them."""
    starts: Callable[[int, np.random.Generator], Tensor] | None = None
    """Draws the states that take the noise's place."""


@dataclass(frozen=True)
class Draw:
    noise: Tensor
    comparison: Comparison


class Refiner(Trainer[Draw]):
    def __init__(
        self, model: Model, settings: TrainingSettings, objective: Objective, seed: int, micro_batch: int | None = None
    ) -> None:
        super().__init__(model, settings)
        self._objective, self._seed = objective, seed
        self.others |= objective.learners
        self._micro_batch = self.fitting_micro_batch(micro_batch, self._try)
        self.learner.share_gradients()
        if not isinstance(model.spec.space, Latents):
            self.use_cuda_graph(self._micro_batch)

    def draw(self, step: int) -> Draw:
        random, size, spec = np.random.default_rng([self._seed, step]), self.settings.batch_size, self.model.spec
        if self._objective.starts:
            starts = self._objective.starts(size, random)
            return Draw(starts, replace(self._objective.compare(size, random), partners=starts.flatten(1)))
        noise = spec.source.draw(int(random.integers(2**63)), torch.arange(size), spec.space.shape)
        return Draw(noise, self._objective.compare(size, random))

    def learn(self, drawn: Draw) -> Tensor:
        """Each row's gradient depends on the whole batch, so a batch that takes several passes is sampled twice."""
        own, size = self.own_rows, self._micro_batch
        passes = [slice(start, min(start + size, own.stop)) for start in own[::size]]
        with torch.set_grad_enabled(len(passes) == 1):
            parts = [self._sample(drawn, rows) for rows in passes]
        whole = _of_all_ranks([torch.cat(sets).detach() for sets in zip(*parts, strict=True)])
        *features, states = (part.requires_grad_() for part in whole)
        losses = [term(Samples(self.step, features, states, drawn.comparison)) for term in self._objective.terms]
        gradients = torch.autograd.grad(losses, whole, materialize_grads=True)
        for rows, outputs in zip(passes, parts, strict=True):
            outputs = outputs if len(passes) == 1 else self._sample(drawn, rows)
            products = [(part * gradient[rows]).sum() for part, gradient in zip(outputs, gradients, strict=True)]
            self.learner.backward(torch.stack(products).sum() * workers.count())
        return self.learner.update(self.step, losses[0].detach())

    def _sample(self, drawn: Draw, rows: slice) -> list[Tensor]:
        """Each set of features, and last the states."""
        device, compared = self.learner.device, drawn.comparison
        noise, inputs = upload(drawn.noise[rows], device), compared.inputs.map(lambda part: upload(part[rows], device))
        with self.seeded_pass(rows.start):
            states = self.learner.call(self._generate, noise, inputs)
            # Ranks exchange all of these, so the states go along only where they are compared.
            return [*self._objective.features(states), states.flatten(1)[:, : 0 if compared.partners is None else None]]

    def _generate(self, network: nn.Module, noise: Tensor, inputs: InputBatch) -> Tensor:
        return Generator(self.model.spec, network, self.model.step_count(None)).states(noise, inputs)

    def _try(self, rows: int) -> None:
        torch.stack([part.sum() for part in self._sample(self.draw(0), slice(0, rows))]).sum().backward()


def _of_all_ranks(features: list[Tensor]) -> list[Tensor]:
    if workers.count() == 1:
        return features
    gathered = workers.gather([part.cpu() for part in features])
    return [torch.cat(parts).to(features[0].device) for parts in zip(*gathered, strict=True)]
