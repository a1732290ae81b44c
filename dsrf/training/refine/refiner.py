"""Refinement: moving a one-step generator until its samples' features are distributed as those of real rows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from dsrf import workers
from dsrf.devices import seeded, upload
from dsrf.errors import InputError
from dsrf.models.model import Model
from dsrf.seeds import derive_seed
from dsrf.training.refine import comparisons
from dsrf.training.refine.class_probe import ClassProbe
from dsrf.training.refine.comparisons import Comparer, Comparison, Group, Pairs
from dsrf.training.refine.critic import Critic
from dsrf.training.refine.mmd import FeatureMatch, energy_gradient
from dsrf.training.settings import RefineSettings
from dsrf.training.trainer import Trainer

Features = Callable[[Tensor], list[Tensor]]
"""From states to several sets of features, each float32 `(n, F)`. Each set is matched on its own."""

_ENERGY_WEIGHT = 4.0


@dataclass(frozen=True)
class Reference:
    """The features of the rows to match, in random order, and a conditional model's labels for them."""

    features: list[Tensor]
    labels: np.ndarray | None
    pairs: Pairs | None = None
    """For a model with a condition."""

    @classmethod
    @torch.no_grad()
    def of(cls, batches: Iterable[Tensor], features: Features, labels: np.ndarray | None) -> "Reference":
        return cls([torch.cat(parts) for parts in zip(*map(features, batches), strict=True)], labels)

    def __len__(self) -> int:
        return len(self.features[0])


@dataclass(frozen=True)
class Draw:
    noise: Tensor
    comparison: Comparison


class Refiner(Trainer[Draw]):
    """A conditional model is matched class by class, and with `any_class` that share of its groups against all rows.
    With `probe`, its batch is matched as a whole, and a `ClassProbe` keeps each sample to its class.

    A model with a condition draws two samples for each of some real rows' conditions. Their energy score against that
    row keeps them to their condition, which matching the samples as a whole would not.
    """

    def __init__(
        self,
        model: Model,
        settings: RefineSettings,
        features: Features,
        reference: Reference,
        seed: int,
        any_class: float = 0.0,
        micro_batch: int | None = None,
        probe: bool = False,
    ) -> None:
        super().__init__(model, settings)
        if len(reference) < 2:
            raise InputError("Refinement needs at least 2 rows to match. Give more, or --set refine=none.")
        self._features, self._seed = features, seed
        self._matches = [FeatureMatch(real) for real in reference.features]
        self._compare = _comparer(reference, len(model.spec.classes), any_class, probe)
        self._critic, self._probe = None, None
        if probe and reference.labels is not None and (reference.labels < len(model.spec.classes)).sum() > 1:
            self._probe = ClassProbe(reference.features, reference.labels, len(model.spec.classes))
        if reference.pairs and settings.batch_size < 4:
            raise InputError("Refinement with a condition needs refine.batch_size to be at least 4. Raise it.")
        if settings.adversarial:
            self._critic = Critic(self._matches, len(model.spec.classes), derive_seed(seed, "critic"))
            self.others["critic"] = self._critic
        self._adversarial = settings.adversarial
        self._micro_batch = self.fitting_micro_batch(micro_batch, self._try)
        self.learner.share_gradients()

    def draw(self, step: int) -> Draw:
        random, size, spec = np.random.default_rng([self._seed, step]), self.settings.batch_size, self.model.spec
        noise = spec.source.draw(int(random.integers(2**63)), torch.arange(size), spec.space.shape)
        return Draw(noise, self._compare(size, random))

    def learn(self, drawn: Draw) -> Tensor:
        """Each row's gradient depends on the whole batch, so a batch that takes several passes is sampled twice."""
        own, size, compared = self.own_rows, self._micro_batch, drawn.comparison
        passes = [slice(start, min(start + size, own.stop)) for start in own[::size]]
        with torch.set_grad_enabled(len(passes) == 1):
            parts = [self._sample(drawn, rows) for rows in passes]
        own_features = [torch.cat(sets).detach() for sets in zip(*parts, strict=True)]
        every = _of_all_ranks(own_features)
        states = None if compared.partners is None else every.pop()
        loss, gradients = self._match(every, compared.groups)
        if self._critic:
            gradients = self._with_critic(self._critic, gradients, every, compared)
        if self._probe and compared.label is not None:
            leads = self._probe.gradients(every, upload(compared.label, self.learner.device))
            gradients = [gradient + lead for gradient, lead in zip(gradients, leads, strict=True)]
        if states is not None and compared.partners is not None:
            gradients.append(_ENERGY_WEIGHT * energy_gradient(states, upload(compared.partners, states.device)))
        for rows, features in zip(passes, parts, strict=True):
            with self.learner.accumulating(rows.stop < own.stop):
                features = features if len(passes) == 1 else self._sample(drawn, rows)
                products = [(part * gradient[rows]).sum() for part, gradient in zip(features, gradients, strict=True)]
                self.learner.backward(torch.stack(products).sum() * workers.count())
        return self.learner.update(self.step, loss)

    def _sample(self, drawn: Draw, rows: slice) -> list[Tensor]:
        device = self.learner.device
        noise = upload(drawn.noise[rows], device)
        label = None if drawn.comparison.label is None else upload(drawn.comparison.label[rows], device)
        with seeded(device, derive_seed(self._seed, "dropout", self.step, rows.start)):
            states = self.learner.call(_generate, noise, label, self.model.step_count(None))
            return [*self._features(states), *[states.flatten(1)] * (drawn.comparison.partners is not None)]

    def _match(self, features: list[Tensor], groups: list[Group]) -> tuple[Tensor, list[Tensor]]:
        losses, gradients = [], []
        for match, part in zip(self._matches, features, strict=True):
            results = [match(part[group.rows], upload(group.real_rows, part.device)) for group in groups]
            losses += [loss for loss, _ in results]
            gradients.append(torch.cat([gradient for _, gradient in results]) / len(groups))
        return torch.stack(losses).sum() / len(groups), gradients

    def _with_critic(
        self, critic: Critic, gradients: list[Tensor], features: list[Tensor], compared: Comparison
    ) -> list[Tensor]:
        rows = [group.real_rows[torch.arange(group.size) % len(group.real_rows)] for group in compared.groups]
        label = None if compared.label is None or self.model.spec.condition else upload(compared.label, critic.device)
        parts = critic.learn(self.step, features, upload(torch.cat(rows), critic.device), label)
        return [gradient + self._adversarial * part for gradient, part in zip(gradients, parts, strict=True)]

    def _try(self, rows: int) -> None:
        torch.stack([part.sum() for part in self._sample(self.draw(0), slice(0, rows))]).sum().backward()


def _comparer(reference: Reference, classes: int, any_class: float, probe: bool) -> Comparer:
    if reference.pairs:
        return partial(comparisons.two_for_each_condition, count=len(reference), pairs=reference.pairs)
    if reference.labels is None:
        return partial(comparisons.as_a_whole, count=len(reference))
    compare = comparisons.with_mixed_classes if probe else comparisons.class_by_class
    return partial(compare, labels=reference.labels, classes=classes, any_class=any_class)


def _generate(network: nn.Module, x: Tensor, label: Tensor | None, steps: int) -> Tensor:
    for step in range(steps):
        x = x + network(x.new_full((len(x),), step / steps), x, label).float() / steps
    return x


def _of_all_ranks(features: list[Tensor]) -> list[Tensor]:
    if workers.count() == 1:
        return features
    gathered = workers.gather([part.cpu() for part in features])
    return [torch.cat(parts).to(features[0].device) for parts in zip(*gathered, strict=True)]
