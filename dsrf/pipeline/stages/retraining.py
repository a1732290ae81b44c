"""Reflow and distillation: training a model further on a coupling."""

import dataclasses
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from dsrf.devices import seeded
from dsrf.errors import InputError
from dsrf.metrics.features import load_extractor
from dsrf.models.files import read_spec
from dsrf.models.inputs import InputBatch
from dsrf.models.model import Model
from dsrf.models.retraining import for_retraining
from dsrf.models.spaces import Images, Latents
from dsrf.pairs.contexts import Contexts, dummy_contexts, has_frozen_encoder
from dsrf.pairs.reader import PairReader
from dsrf.pipeline.datasets import fitted_network
from dsrf.pipeline.evaluator import refuse_own_features
from dsrf.pipeline.stages.training import TrainingStage
from dsrf.planning.config import Config
from dsrf.schema.inputs import LABEL
from dsrf.seeds import derive_seed
from dsrf.settings import Record, to_record
from dsrf.store.couplings import Coupling
from dsrf.training.flow.batches import PairBatches
from dsrf.training.flow.loss import FlowLoss
from dsrf.training.flow.trainer import FlowTrainer


def starting_model(parent: Model, config: Config) -> Model:
    """A copy of `parent` to train further; or the run's student, afresh, if `parent` is still its teacher."""
    if config.student is None or parent.spec.is_student:
        return for_retraining(parent)
    if not parent.spec.has_fixed_size:
        raise InputError("A student has one of dsrf's networks, which take no masks or free lengths. Set student=none.")
    network = fitted_network(config.student, parent.spec.space, parent.spec.source)
    spec = dataclasses.replace(parent.spec, network=network, is_student=True)
    with seeded(torch.device("cpu"), derive_seed(config.seed, "student")):
        return for_retraining(Model(spec)).to(parent.device)


class Reflow(TrainingStage):
    kind = title = "reflow"

    def check(self, model: Model) -> None:
        super().check(model)
        model.require_velocity()
        starting_model(model, self.config)

    def inputs(self) -> Record:
        (spec, checksum), student = read_spec(self.parent), self.config.student
        starts_student = {"student": to_record(student)} if student and not spec.is_student else {}
        return {"parent": checksum, "pairs": self._coupling.identity, **starts_student}

    def start(self, stand_in: Model | None) -> Model:
        model = starting_model(stand_in or self.job.run.load(self.parent), self.config)
        hidden = [LABEL] if stand_in or self._coupling.origin.get("any_class") else []
        return model.with_spec(inputs=model.spec.inputs_after_hiding(hidden), guidance_baked=True)

    def trainer(self, model: Model, is_trial: bool) -> FlowTrainer:
        spec, config = model.spec, self.config
        # A student that starts afresh has yet to learn its encoder.
        is_new = bool(config.student) if is_trial else "student" in spec.lineage[-1]
        is_frozen = has_frozen_encoder(model) and not is_new
        if is_trial:
            batches = PairBatches(1 << 16, partial(_dummy_pairs, model, dummy_contexts(model) if is_frozen else None))
        else:
            encoder = self.job.run.load(self.parent) if is_frozen else None
            reader = PairReader(self._coupling, spec, lambda: self.job.conditions, encoder)
            batches = PairBatches(len(reader), reader.take, reader.path if self._follows_path else None)
            if is_new:
                model.calibrate(lambda count: reader.take(np.arange(min(count, len(reader))))[1:])
        # Every arm sees the same order and times, so that only what they set out to change differs.
        seed = derive_seed(config.seed, "retrain", len(spec.lineage) - 1)
        return FlowTrainer(model, batches, self._loss(model), seed, config.resources.micro_batch)

    def _loss(self, model: Model) -> FlowLoss:
        return FlowLoss(self.settings)

    @property
    def _follows_path(self) -> bool:
        """Whether the pairs have a segment for each of a distillation's steps."""
        return self._coupling.origin.get("segments") == getattr(self.settings, "steps", 0)

    @cached_property
    def _coupling(self) -> Coupling:
        return Coupling.open(self.job.run.pairs_path(self.step.pairs or ""))


class Distill(Reflow):
    kind, title = "distill", "distillation"

    def check(self, model: Model) -> None:
        super().check(model)
        if perceptual := self.settings.perceptual:
            if not isinstance(model.spec.space, Images | Latents):
                raise InputError(f"distill.perceptual compares images, not {model.spec.space.name}. Set it to none.")
            load_extractor(perceptual, size=self.settings.perceptual_size)
            refuse_own_features(perceptual, self.config)

    def scored_steps(self) -> tuple[int, ...]:
        return (self.settings.steps,)

    def start(self, stand_in: Model | None) -> Model:
        model = super().start(stand_in)
        networks = tuple(filter(None, (*model.spec.loss_networks, self.settings.perceptual)))
        return model.with_spec(distilled_steps=self.settings.steps, loss_networks=networks)

    def _loss(self, model: Model) -> FlowLoss:
        name, size = self.settings.perceptual, self.settings.perceptual_size
        if not name or not isinstance(space := model.spec.space, Images | Latents):
            return FlowLoss(self.settings)
        extractor = load_extractor(name, size=size).to(model.device)
        return FlowLoss(self.settings, lambda states: extractor(space.pixels(states)))


def _dummy_pairs(model: Model, contexts: Contexts | None, indices: np.ndarray) -> tuple[Tensor, Tensor, InputBatch]:
    rows = range(len(indices))
    inputs = contexts(indices) if contexts else model.spec.batch(model.spec.dummy_values(rows))
    return model.noise(0, rows), model.noise(1, rows), inputs
