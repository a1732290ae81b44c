"""Reflow and distillation: training the arm's newest model further, on its newest pairs."""

import dataclasses
from abc import abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dsrf.devices import seeded
from dsrf.errors import InputError
from dsrf.metrics.features import load_extractor
from dsrf.models.files import read_spec
from dsrf.models.model import Model, ModelSpec
from dsrf.models.retraining import for_retraining
from dsrf.pipeline.datasets import fitted_network
from dsrf.pipeline.stages.pairs import MakePairs
from dsrf.pipeline.stages.stage import Context, Stage, TrainingStage
from dsrf.planning import Config
from dsrf.seeds import derive_seed
from dsrf.settings import Record, to_record
from dsrf.store.couplings import Coupling
from dsrf.store.pair_reader import PairReader
from dsrf.training.flow.batches import Batch, Batches, PairBatches
from dsrf.training.flow.loss import FlowLoss
from dsrf.training.flow.trainer import FlowTrainer
from dsrf.training.settings import DistillSettings, FlowSettings, ReflowSettings


def starting_model(parent: Model, config: Config) -> Model:
    """A copy of `parent` to train further; or the run's student, afresh, if `parent` is still its teacher."""
    if config.student is None or _is_student(parent.spec):
        return for_retraining(parent)
    spec = dataclasses.replace(parent.spec, network=fitted_network(config.student, parent.spec.space))
    with seeded(torch.device("cpu"), derive_seed(config.seed, "student")):
        return Model(spec).to(parent.device).eval()


def _first_endpoints(batches: Batches, count: int) -> tuple[Tensor, Tensor | None]:
    batch = batches.take(np.arange(min(count, len(batches))), np.random.default_rng(0))
    return batch.x1, batch.label


def _is_student(spec: ModelSpec) -> bool:
    return any("student" in record for record in spec.lineage)


class _Retraining(TrainingStage):
    @property
    @abstractmethod
    def settings(self) -> FlowSettings: ...

    def inputs(self) -> Record:
        pairs = {**self._coupling.origin, "count": self._coupling.count}
        spec, checksum = read_spec(self.context.models[-1])
        student = self.context.config.student
        starts_student = {"student": to_record(student)} if student and not _is_student(spec) else {}
        return {"parent": checksum, "pairs": pairs, **starts_student}

    def trainer(self, stand_in: Model | None = None) -> FlowTrainer:
        config, parent = self.context.config, stand_in or self.context.run.load(self.context.models[-1])
        parent.require_velocity()
        model = starting_model(parent, config)
        batches: Batches = _Noise(parent) if stand_in else PairBatches(PairReader(self._coupling))
        if config.student and not stand_in and not _is_student(parent.spec):
            model.calibrate(partial(_first_endpoints, batches))
        # Every arm sees the same order and times, so that only what they set out to change differs.
        seed = derive_seed(config.seed, "retrain", len(model.spec.lineage))
        return FlowTrainer(model, batches, self._prepare(model), seed, config.resources.micro_batch)

    def _prepare(self, model: Model) -> FlowLoss:
        """The loss. A stage that changes what kind of model this is also says so in its spec."""
        return FlowLoss(self.settings)

    @property
    def _coupling(self) -> Coupling:
        assert self.context.coupling is not None
        return self.context.coupling


class Reflow(_Retraining):
    title = kind = "reflow"

    @classmethod
    def planned(cls, context: Context) -> list[Stage]:
        stages: list[Stage] = []
        for later in range(context.config.reflow.rounds):
            stages += [MakePairs(context, borrow=True), cls(context)] if later else [cls(context)]
        return stages

    @property
    def settings(self) -> ReflowSettings:
        return self.context.config.reflow

    def default_name(self) -> str:
        return self._coupling.folder.absolute().name


class Distill(_Retraining):
    title, kind = "distillation", "distill"

    @classmethod
    def planned(cls, context: Context) -> list[Stage]:
        return [cls(context)] if context.config.distill else []

    @property
    def settings(self) -> DistillSettings:
        assert self.context.config.distill is not None
        return self.context.config.distill

    def default_name(self) -> str:
        return f"{self.context.arm}-distilled" if self.context.arm else "distilled"

    def check(self, model: Model) -> None:
        super().check(model)
        if perceptual := self.settings.perceptual:
            if model.spec.space.name != "images":
                raise InputError(f"distill.perceptual compares images, not {model.spec.space.name}. Set it to none.")
            load_extractor(perceptual, size=self.settings.perceptual_size)
            self.context.evaluator.refuse_own_features(perceptual)

    def scored_steps(self) -> tuple[int, ...]:
        return (self.settings.steps,)

    def _prepare(self, model: Model) -> FlowLoss:
        settings, features = self.settings, None
        model.spec = dataclasses.replace(model.spec, distilled_steps=settings.steps)
        if settings.perceptual:
            features = load_extractor(settings.perceptual, size=settings.perceptual_size).to(model.device)
        return FlowLoss(settings, features)


@dataclass(frozen=True)
class _Noise:
    """Stands in for pairs that do not exist yet."""

    model: Model

    def __len__(self) -> int:
        return 1 << 16

    def take(self, indices: np.ndarray, random: np.random.Generator) -> Batch:
        rows = range(len(indices))
        return Batch(self.model.noise(0, rows), self.model.noise(1, rows), self.model.labels(rows))
