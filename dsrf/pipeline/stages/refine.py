"""Refinement: matching the arm's newest model to real rows, or without data to its teacher's samples."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from dsrf.errors import InputError
from dsrf.metrics.layers import matched_features, matched_network
from dsrf.models.files import read_spec
from dsrf.models.model import Model, ModelSpec
from dsrf.models.retraining import for_retraining
from dsrf.pipeline.datasets import require_conditions
from dsrf.pipeline.stages.retraining import starting_model
from dsrf.pipeline.stages.stage import Context, Stage, TrainingStage
from dsrf.pipeline.timing import Cost, Timer
from dsrf.progress import Task, note
from dsrf.schema.labels import knows_any_class
from dsrf.seeds import derive_seed
from dsrf.settings import Record
from dsrf.store.couplings import Coupling
from dsrf.store.pair_reader import PairReader
from dsrf.training.flow.batches import encoded
from dsrf.training.refine.refiner import Features, Reference, Refiner
from dsrf.training.settings import RefineSettings

_STAND_IN_ROWS = 256


class Refine(TrainingStage):
    title, kind = "refinement", "refine"

    _features: Features | None = None

    @classmethod
    def planned(cls, context: Context) -> list[Stage]:
        return [cls(context)] if context.config.refine else []

    @property
    def settings(self) -> RefineSettings:
        assert self.context.config.refine is not None
        return self.context.config.refine

    def default_name(self) -> str:
        return f"{self.context.arm}-refined" if self.context.arm else "refined"

    def check(self, model: Model) -> None:
        super().check(model)
        data, classes = self.context.data, model.spec.classes
        if data and classes and data.classes != classes:
            raise InputError(
                f"Refinement matches a conditional model class by class, and {data.name} lacks this model's classes. "
                "Give the labelled data that it was trained on, or --set refine=none."
            )
        require_conditions(data, model.spec)
        if network := matched_network(model.spec.space):
            self.context.evaluator.refuse_own_features(network)
        self._features_of(model)

    def inputs(self) -> Record:
        spec, checksum = read_spec(self.context.models[-1])
        if data := self.context.data:
            target: Record = {"data": data.fingerprint}
        else:
            target = {"teacher": {**self._teacher_pairs.origin, "count": self._teacher_pairs.count}}
        return {"parent": checksum, **target, "features": matched_network(spec.space), "any_class": self._any(spec)}

    def trainer(self, stand_in: Model | None = None) -> Refiner:
        config, parent = self.context.config, stand_in or self.context.run.load(self.context.models[-1])
        model, features = for_retraining(parent), self._features_of(parent)
        model.spec = dataclasses.replace(model.spec, distilled_steps=parent.step_count(None))
        seed = derive_seed(config.seed, "refine")
        if stand_in:
            reference = self._stand_in_reference(parent)
        else:
            reference = self._reference(parent, np.random.default_rng(seed))
        micro_batch, probe = config.resources.micro_batch, matched_network(parent.spec.space) is not None
        return Refiner(model, self.settings, features, reference, seed, self._any(parent.spec), micro_batch, probe)

    def scored_steps(self) -> tuple[int, ...]:
        return (distill.steps if (distill := self.context.config.distill) else 1,)

    @property
    def rows_to_match(self) -> int:
        return min(self.settings.reference_count, len(self.context.data or ()) or self.context.config.pairs.count)

    def estimate(self, model: Model, timer: Timer) -> Cost:
        model = starting_model(model, self.context.config)
        rows, features = model.noise(0, range(model.batch_size)), self._features_of(model)
        setup = timer.seconds(torch.no_grad()(lambda: features(rows)), repeat=False) * self.rows_to_match / len(rows)
        cost = super().estimate(model, timer)
        return Cost(cost.seconds + setup, cost.disk, setup)

    def _any(self, spec: ModelSpec) -> float:
        return self.context.config.pairs.any_class if spec.classes and knows_any_class(spec.lineage) else 0.0

    def _features_of(self, model: Model) -> Features:
        if self._features is None:
            self._features = matched_features(model.spec.space, self.settings.weights, model.device)
        return self._features

    def _reference(self, model: Model, random: np.random.Generator) -> Reference:
        if data := self.context.data:
            chosen = random.permutation(len(data))[: self.settings.reference_count]
            labels = data.labels[chosen] if model.spec.classes and data.labels is not None else None

            def states(rows: np.ndarray) -> Tensor:
                return model.spec.space.encode(torch.from_numpy(data.take(rows)), random)
        else:
            note("There is no data, so refinement matches the base model's own samples.")
            pairs = PairReader(self._teacher_pairs)
            chosen = random.permutation(len(pairs))[: self.settings.reference_count]
            labels = pairs.take(chosen)["label"] if model.spec.classes else None

            def states(rows: np.ndarray) -> Tensor:
                return torch.from_numpy(pairs.take(rows)["x1"])

        def batches(task: Task) -> Iterator[Tensor]:
            for start in range(0, len(chosen), model.batch_size):
                yield states(rows := chosen[start : start + model.batch_size]).to(model.device)
                task.advance(len(rows))

        with Task("Features to match", len(chosen), "rows") as task:
            reference = Reference.of(batches(task), self._features_of(model), labels)
        return self._with_conditions(reference, model, chosen)

    def _stand_in_reference(self, model: Model) -> Reference:
        """A few rows' features, jittered into as many as a step compares with."""
        few = Reference.of(
            [model.noise(0, range(min(model.batch_size, _STAND_IN_ROWS)))], self._features_of(model), None
        )
        count = min(self.settings.reference_count, 8 * _STAND_IN_ROWS)
        picks = torch.arange(count, device=model.device) % len(few.features[0])
        spread = torch.linspace(1, 2, count, device=model.device)[:, None]
        labels = np.arange(count) % len(model.spec.classes) if model.spec.classes else None
        reference = Reference([part[picks] * spread for part in few.features], labels)
        return self._with_conditions(reference, model, np.arange(count))

    def _with_conditions(self, reference: Reference, model: Model, rows: np.ndarray) -> Reference:
        if not (data := self.context.data) or not model.spec.condition:
            return reference
        return dataclasses.replace(reference, pairs=partial(encoded, data.subset(rows % len(data)), model.spec))

    @cached_property
    def _teacher_pairs(self) -> Coupling:
        """The first pairs of the arm, which its base model made."""
        run, arm = self.context.run, self.context.arm
        first = next((entry.name for entry in run.entries("pairs") if entry.name == f"{arm or 'reflow'}-1"), None)
        if first is None or (coupling := Coupling.open(run.pairs_path(first))).missing() or coupling.damage():
            raise InputError(
                "Refinement matches the data, or else the base model's pairs, and this run has neither. "
                "Give --data, or run `dsrf gen-pairs --model base` first."
            )
        return coupling
