"""Refinement: moving a one-step generator until its samples' features are distributed as those of real rows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from dsrf import workers
from dsrf.devices import seeded, upload
from dsrf.errors import InputError
from dsrf.models.model import Model
from dsrf.seeds import derive_seed
from dsrf.training.class_probe import ClassProbe
from dsrf.training.critic import Critic
from dsrf.training.matching import FeatureMatch, energy_gradient
from dsrf.training.settings import RefineSettings
from dsrf.training.trainer import Trainer

Features = Callable[[Tensor], list[Tensor]]
"""From states to several sets of features, each float32 `(n, F)`. Each set is matched on its own."""

_REAL_ROWS_A_STEP = 2048
_ENERGY_WEIGHT = 4.0
_GROUP_ROWS = 16  # Fewer rows of one class would hardly push each other apart.


@dataclass(frozen=True)
class Reference:
    """The features of the rows to match, in random order, and a conditional model's labels for them."""

    features: list[Tensor]
    labels: np.ndarray | None
    pairs: Callable[[np.ndarray], tuple[Tensor, Tensor | None]] | None = None
    """For a model with a condition: the states and the labels of the rows with these numbers, on the CPU."""

    @classmethod
    @torch.no_grad()
    def of(cls, batches: Iterable[Tensor], features: Features, labels: np.ndarray | None) -> "Reference":
        return cls([torch.cat(parts) for parts in zip(*map(features, batches), strict=True)], labels)


@dataclass(frozen=True)
class Group:
    """Rows of a batch that share a label, and the real rows that they are compared with."""

    rows: slice
    real_rows: Tensor

    @property
    def size(self) -> int:
        return self.rows.stop - self.rows.start


@dataclass(frozen=True)
class Draw:
    noise: Tensor
    label: Tensor | None
    groups: list[Group]
    partners: Tensor | None = None
    """The real states whose conditions each half of the batch is given."""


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
        if len(reference.features[0]) < 2:
            raise InputError("Refinement needs at least 2 rows to match. Give more, or --set refine=none.")
        self._features, self._seed, self._any_class = features, seed, any_class
        self._matches = [FeatureMatch(real) for real in reference.features]
        self._labels, self._count = reference.labels, len(reference.features[0])
        self._pairs, self._critic, self._probe = reference.pairs, None, None
        if probe and reference.labels is not None:
            self._probe = ClassProbe(reference.features, reference.labels, len(model.spec.classes))
        if self._pairs and settings.batch_size < 4:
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
        if self._pairs:
            return self._draw_pairs(noise, self._pairs(random.integers(self._count, size=size - size // 2)), random)
        if self._probe and self._labels is not None:
            real = random.choice(self._count, min(self._count, _REAL_ROWS_A_STEP), replace=False)
            # The critic sees these same rows, so each sample has the class of the real row beside it.
            labels = np.where(
                random.random(size) < self._any_class, len(spec.classes), self._labels[np.resize(real, size)]
            )
            return Draw(noise, torch.from_numpy(labels), [Group(slice(0, size), torch.from_numpy(real))])
        count = max(1, min(len(spec.classes), size // _GROUP_ROWS))
        label, groups = torch.zeros(size, dtype=torch.int64), []
        for index in range(count):
            rows, members = slice(size * index // count, size * (index + 1) // count), np.arange(self._count)
            if self._labels is not None:
                wanted = len(spec.classes) if random.random() < self._any_class else random.choice(self._labels)
                members = members if wanted == len(spec.classes) else np.flatnonzero(self._labels == wanted)
                label[rows] = int(wanted)
            chosen = random.choice(members, min(len(members), _REAL_ROWS_A_STEP), replace=False)
            groups.append(Group(rows, torch.from_numpy(chosen)))
        return Draw(noise, label if spec.classes else None, groups)

    def _draw_pairs(self, noise: Tensor, pairs: tuple[Tensor, Tensor | None], random: np.random.Generator) -> Draw:
        """The halves are matched apart, or two samples of one condition would push each other away."""
        partners, label = pairs
        assert label is not None
        halves = slice(0, len(label)), slice(len(label), len(noise))
        chosen = (random.choice(self._count, min(self._count, _REAL_ROWS_A_STEP), replace=False) for _ in halves)
        groups = [Group(rows, torch.from_numpy(real)) for rows, real in zip(halves, chosen, strict=True)]
        return Draw(noise, label.repeat(2, 1)[: len(noise)], groups, partners.flatten(1))

    def learn(self, drawn: Draw) -> Tensor:
        """Each row's gradient depends on the whole batch, so a batch that takes several passes is sampled twice."""
        own, size = self.own_rows, self._micro_batch
        passes = [slice(start, min(start + size, own.stop)) for start in own[::size]]
        with torch.set_grad_enabled(len(passes) == 1):
            parts = [self._sample(drawn, rows) for rows in passes]
        own_features = [torch.cat(sets).detach() for sets in zip(*parts, strict=True)]
        every = _of_all_ranks(own_features)
        states = every.pop() if self._pairs else None
        loss, gradients = self._match(every, drawn.groups)
        if self._critic:
            gradients = self._with_critic(self._critic, gradients, every, drawn)
        if self._probe and drawn.label is not None:
            leads = self._probe.gradients(every, upload(drawn.label, self.learner.device))
            gradients = [gradient + lead for gradient, lead in zip(gradients, leads, strict=True)]
        if states is not None and drawn.partners is not None:
            gradients.append(_ENERGY_WEIGHT * energy_gradient(states, upload(drawn.partners, states.device)))
        for rows, features in zip(passes, parts, strict=True):
            with self.learner.accumulating(rows.stop < own.stop):
                features = features if len(passes) == 1 else self._sample(drawn, rows)
                products = [(part * gradient[rows]).sum() for part, gradient in zip(features, gradients, strict=True)]
                self.learner.backward(torch.stack(products).sum() * workers.count())
        return self.learner.update(self.step, loss)

    def _sample(self, drawn: Draw, rows: slice) -> list[Tensor]:
        device = self.learner.device
        noise = upload(drawn.noise[rows], device)
        label = None if drawn.label is None else upload(drawn.label[rows], device)
        with seeded(device, derive_seed(self._seed, "dropout", self.step, rows.start)):
            states = self.learner.call(_generate, noise, label, self.model.step_count(None))
            return [*self._features(states), *[states.flatten(1)] * bool(self._pairs)]

    def _match(self, features: list[Tensor], groups: list[Group]) -> tuple[Tensor, list[Tensor]]:
        losses, gradients = [], []
        for match, part in zip(self._matches, features, strict=True):
            results = [match(part[group.rows], upload(group.real_rows, part.device)) for group in groups]
            losses += [loss for loss, _ in results]
            gradients.append(torch.cat([gradient for _, gradient in results]) / len(groups))
        return torch.stack(losses).sum() / len(groups), gradients

    def _with_critic(
        self, critic: Critic, gradients: list[Tensor], features: list[Tensor], drawn: Draw
    ) -> list[Tensor]:
        rows = [group.real_rows[torch.arange(group.size) % len(group.real_rows)] for group in drawn.groups]
        label = None if drawn.label is None or self._pairs else upload(drawn.label, critic.device)
        parts = critic.learn(self.step, features, upload(torch.cat(rows), critic.device), label)
        return [gradient + self._adversarial * part for gradient, part in zip(gradients, parts, strict=True)]

    def _try(self, rows: int) -> None:
        torch.stack([part.sum() for part in self._sample(self.draw(0), slice(0, rows))]).sum().backward()


def _generate(network: nn.Module, x: Tensor, label: Tensor | None, steps: int) -> Tensor:
    for step in range(steps):
        x = x + network(x.new_full((len(x),), step / steps), x, label).float() / steps
    return x


def _of_all_ranks(features: list[Tensor]) -> list[Tensor]:
    if workers.count() == 1:
        return features
    gathered = workers.gather([part.cpu() for part in features])
    return [torch.cat(parts).to(features[0].device) for parts in zip(*gathered, strict=True)]
