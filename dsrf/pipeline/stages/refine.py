"""Refinement: matching a model to real rows, or without data to its teacher's samples."""

import dataclasses
import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from dsrf.data import Dataset
from dsrf.errors import InputError
from dsrf.kinds import KINDS
from dsrf.metrics.layers import PictureFeatures
from dsrf.metrics.linear_decoder import linearly_decoded
from dsrf.models.files import read_spec
from dsrf.models.model import Model
from dsrf.models.retraining import for_retraining
from dsrf.models.spaces import Latents, Space
from dsrf.models.spec import ModelSpec
from dsrf.pipeline.budget.costs import Cost, Timer, Work
from dsrf.pipeline.datasets import require_inputs
from dsrf.pipeline.evaluator import refuse_own_features
from dsrf.pipeline.latents import encoded_count, encoded_rows
from dsrf.pipeline.stages.retraining import starting_model
from dsrf.pipeline.stages.training import TrainingStage
from dsrf.planning.recipe import round_name
from dsrf.progress import Task, note
from dsrf.schema.inputs import LABEL
from dsrf.seeds import derive_seed
from dsrf.settings import Record
from dsrf.store.couplings import MANIFEST, Coupling
from dsrf.store.shard_reader import ShardReader
from dsrf.training.flow.batches import encoded, source_states
from dsrf.training.refine.objective import Targets, objective_for
from dsrf.training.refine.refiner import Features, Refiner

_TRIAL_ROWS = 256
_MATCHING_SHARE = 0.05  # A short run cannot afford the features of every row.
_MIN_MATCHED = 2000


class Refine(TrainingStage):
    kind, title = "refine", "refinement"

    def check(self, model: Model) -> None:
        super().check(model)
        data, classes = self.job.data, model.spec.classes
        if not model.spec.has_fixed_size:
            raise InputError("Refinement's features take no masks or free lengths. Give --set refine=none.")
        if model.spec.conditions and not data and self.job.given:
            raise InputError("Refinement needs the real row of each condition. Give --data, or --set refine=none.")
        if data and classes and data.classes != classes:
            raise InputError(
                f"Refinement matches a conditional model class by class, and {data.name} lacks this model's classes. "
                "Give the labelled data that it was trained on, or --set refine=none."
            )
        require_inputs(self.job.conditions, model.spec)
        if not data and not any(step.stage == "pairs" and step.arm == self.step.arm for step in self.job.plan.steps):
            _ = self._teacher_pairs
        if network := _feature_network(model.spec):
            refuse_own_features(network, self.config)
        self._features_of(model, model.spec.space)

    def inputs(self) -> Record:
        (spec, checksum), data = read_spec(self.parent), self.job.data
        target: Record = {"data": data.fingerprint} if data else {"teacher": self._teacher_pairs.identity}
        if data and self._decodes_linearly(spec):
            target["encoded"] = self._encoded_count
        return {"parent": checksum, **target, "features": _feature_network(spec), "any_class": self._any_class(spec)}

    def scored_steps(self) -> tuple[int, ...]:
        return (self.config.distill.steps if self.config.distill else 1,)

    def start(self, stand_in: Model | None) -> Model:
        model = starting_model(stand_in, self.config) if stand_in else for_retraining(self.job.run.load(self.parent))
        return model.with_spec(
            inputs=model.spec.inputs_after_hiding([LABEL] if self._any_class(model.spec) else []),
            distilled_steps=model.spec.distilled_steps or (self.scored_steps()[0] if stand_in else 1),
            loss_networks=tuple(filter(None, (*model.spec.loss_networks, _feature_network(model.spec)))),
        )

    def trainer(self, model: Model, is_trial: bool) -> Refiner:
        spec, seed = model.spec, derive_seed(self.config.seed, "refine")
        data = self.job.data if is_trial else self._real_rows(model)
        features, of_targets = self._matched_features(model, is_trial)
        if is_trial:
            targets, rows = self._trial_targets(model, features)
        else:
            targets, rows = self._targets(model, data, of_targets, np.random.default_rng(seed))
        if spec.conditions and data:
            targets = dataclasses.replace(targets, real=partial(encoded, data.subset(rows % len(data)), spec))
        probe = _feature_network(spec) is not None
        objective = objective_for(spec, self.settings, features, targets, seed, self._any_class(spec), probe)
        if spec.has_source and (sources := self.job.conditions):
            objective = dataclasses.replace(objective, starts=partial(source_states, sources, spec))
        return Refiner(model, self.settings, objective, seed, self.config.resources.micro_batch)

    def cost(self, model: Model, timer: Timer) -> Cost:
        space = self._target_space(model)
        rows = torch.zeros(max(2, model.batch_size * math.prod(model.shape) // math.prod(space.shape)), *space.shape)
        rows, features = rows.to(model.device), self._matched_features(model, is_trial=True)[1]
        each = timer.seconds(torch.no_grad()(lambda: features(rows))) / len(rows)
        count = min(self.settings.reference_count, len(self.job.data or ()) or self.config.pairs.count)
        cost, matching = (
            super().cost(model, timer),
            Work("refine.reference_count", count, each, _MATCHING_SHARE, _MIN_MATCHED),
        )
        return dataclasses.replace(cost, work=[*cost.work, matching])

    def _any_class(self, spec: ModelSpec) -> float:
        return self.config.pairs.any_class if spec.can_hide(LABEL) else 0.0

    def _decodes_linearly(self, spec: ModelSpec) -> bool:
        return isinstance(spec.space, Latents) and self.settings.decoder == "linear"

    def _matched_features(self, model: Model, is_trial: bool) -> tuple[Features, Features]:
        """Of the model's states, and of the targets'."""
        own = self._features_of(model, model.spec.space)
        if not self._decodes_linearly(model.spec):
            return own, self._features_of(model, self._target_space(model))
        assert isinstance(own, PictureFeatures)
        features = linearly_decoded(own.layers, model, is_trial)
        return features, features

    def _real_rows(self, model: Model) -> Dataset | None:
        """The linear decoder takes real rows as latents, so they are those that the base model's training encoded."""
        data, space = self.job.data, model.spec.space
        if not (data and isinstance(space, Latents) and self._decodes_linearly(model.spec)):
            return data
        return encoded_rows(space, data, self._encoded_count, model.device)

    @property
    def _encoded_count(self) -> int:
        return min(encoded_count(self.job.data, self.config.autoencoder), self.settings.reference_count)

    def _features_of(self, model: Model, space: Space) -> Features:
        if space not in self._features:
            features = self._features[space] = KINDS[space.name].features(space, self.settings.weights, model.device)
            if isinstance(features, PictureFeatures) and self.settings.statistics == "moments":
                features.layers.use_moments()
        return self._features[space]

    @cached_property
    def _features(self) -> dict[Space, Features]:
        return {}

    def _target_space(self, model: Model) -> Space:
        """Under the full decoder, samples are matched to the real pictures, and not to their reconstructions."""
        space = model.spec.space
        if isinstance(space, Latents) and self.job.data and not self._decodes_linearly(model.spec):
            return space.pictures
        return space

    def _targets(
        self, model: Model, data: Dataset | None, features: Features, random: np.random.Generator
    ) -> tuple[Targets, np.ndarray]:
        """The rows to match, and their numbers."""
        if not data:
            note("There is no data, so refinement matches the base model's own samples.")
        source = data or ShardReader(self._teacher_pairs)
        chosen = random.permutation(len(source))[: self.settings.reference_count]
        spec = dataclasses.replace(model.spec, space=self._target_space(model))

        def batches(task: Task) -> Iterator[Tensor]:
            for start in range(0, len(chosen), model.batch_size):
                rows = chosen[start : start + model.batch_size]
                if data:
                    states = spec.states(data.take(rows), data.inputs(rows), random)
                else:
                    states = torch.from_numpy(source.take(rows)["x1"])
                yield states.to(model.device)
                task.advance(len(states))

        labels = None
        if model.spec.classes:
            labels = data.subset(chosen).labels if data else source.take(chosen)[LABEL]
        with Task("Features to match", len(chosen), "rows") as task:
            return Targets.of(batches(task), features, labels), chosen

    def _trial_targets(self, model: Model, features: Features) -> tuple[Targets, np.ndarray]:
        """A few rows' features, jittered into as many as a step compares with."""
        few = Targets.of([model.noise(0, range(min(model.batch_size, _TRIAL_ROWS)))], features, None)
        rows = np.arange(min(self.settings.reference_count, 8 * _TRIAL_ROWS))
        scale = torch.linspace(1, 2, len(rows), device=model.device)[:, None]
        labels = rows % len(model.spec.classes) if model.spec.classes else None
        return Targets([part[rows % len(part)] * scale for part in few.features], labels), rows

    @cached_property
    def _teacher_pairs(self) -> Coupling:
        """The first pairs of the arm, which its base model made."""
        run, first = self.job.run, round_name(self.job.plan.rounds_done, self.step.arm)
        coupling = Coupling.open(run.pairs_path(first)) if (run.pairs_path(first) / MANIFEST).exists() else None
        if not coupling or coupling.missing() or coupling.damage() or run.ledger.is_outdated("pairs", first):
            raise InputError(
                "Refinement matches the data, or else the base model's pairs, and this run has neither. "
                "Give --data, or run `dsrf gen-pairs --model base` first."
            )
        return coupling


def _feature_network(spec: ModelSpec) -> str | None:
    return KINDS[spec.space.name].feature_network
