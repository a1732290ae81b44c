"""Which comparison and which loss terms refine a model, by the inputs that it takes."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dsrf.errors import InputError
from dsrf.models.spec import ModelSpec
from dsrf.seeds import derive_seed
from dsrf.training.refine import comparisons
from dsrf.training.refine.class_probe import ClassProbe
from dsrf.training.refine.comparisons import Comparer, RealRows
from dsrf.training.refine.critic import Critic
from dsrf.training.refine.mmd import FeatureMatch
from dsrf.training.refine.refiner import Features, Objective
from dsrf.training.refine.terms import energy_term, mmd_term, source_term, weighted
from dsrf.training.settings import RefineSettings

_ENERGY_WEIGHT = 4.0
_SOURCE_WEIGHT = 2.0


@dataclass(frozen=True)
class Targets:
    """The features of the rows to match, in random order, and a conditional model's labels for them."""

    features: list[Tensor]
    labels: np.ndarray | None
    real: RealRows | None = None
    """The rows themselves, for a model with conditions."""

    @classmethod
    @torch.no_grad()
    def of(cls, batches: Iterable[Tensor], features: Features, labels: np.ndarray | None) -> "Targets":
        return cls([torch.cat(parts) for parts in zip(*map(features, batches), strict=True)], labels)


def objective_for(
    spec: ModelSpec,
    settings: RefineSettings,
    features: Features,
    targets: Targets,
    seed: int,
    any_class: float = 0.0,
    probe: bool = False,
) -> Objective:
    """A model with classes is matched class by class, and the share `any_class` of its groups against all rows.

    With `probe` its batch is matched as a whole, and a `ClassProbe` keeps each sample to its class. A model with
    conditions draws two samples for each of some real rows' inputs, and adds their energy score against that row.
    """
    count, labels, classes = len(targets.features[0]), targets.labels, len(spec.classes)
    if count < 2:
        raise InputError("Refinement needs at least 2 rows to match. Give more, or --set refine=none.")
    matches = [FeatureMatch(real) for real in targets.features]
    terms, learners = [mmd_term(matches)], {}
    compare: Comparer = partial(comparisons.as_a_whole, count=count)
    if targets.real:
        if settings.batch_size < 4:
            raise InputError("Refinement with a condition needs refine.batch_size to be at least 4. Raise it.")
        compare = partial(comparisons.two_for_each_condition, count=count, real=targets.real, any_class=any_class)
        terms.append(weighted(_ENERGY_WEIGHT, energy_term))
    elif labels is not None:
        by_class = comparisons.with_mixed_classes if probe else comparisons.class_by_class
        compare = partial(by_class, labels=labels, classes=classes, any_class=any_class)
    if spec.has_source:
        terms.append(weighted(_SOURCE_WEIGHT, source_term))
    if probe and labels is not None and (labels < classes).sum() > 1:
        terms.append(ClassProbe(targets.features, labels, classes))
    if settings.adversarial:
        # The real rows that it sees share the samples' classes, but not their conditions.
        learners["critic"] = Critic(matches, () if spec.conditions else spec.inputs, derive_seed(seed, "critic"))
        terms.append(weighted(settings.adversarial, learners["critic"]))
    return Objective(features, compare, terms, learners)
