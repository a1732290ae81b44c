"""The base model: trained by flow matching, or brought in from elsewhere."""

from pathlib import Path

import torch

from dsrf import workers
from dsrf.devices import seeded
from dsrf.metrics.scores import pick_rows
from dsrf.models.files import checksum_of, read_spec, save_model
from dsrf.models.model import Model
from dsrf.models.spaces import Chunks
from dsrf.pipeline.budget.costs import Cost, Timer
from dsrf.pipeline.datasets import Split, require_inputs
from dsrf.pipeline.stages.stage import Stage
from dsrf.pipeline.stages.training import TrainingStage
from dsrf.planning.recipe import BASE
from dsrf.schema.conditions import checked_condition
from dsrf.seeds import derive_seed
from dsrf.settings import Record, to_record
from dsrf.store.conflicts import refuse_changes
from dsrf.training.flow.batches import DataBatches, encoded
from dsrf.training.flow.loss import FlowLoss
from dsrf.training.flow.trainer import FlowTrainer
from dsrf.training.flow.validation import ValidatedTrainer

_CHECKED_ROWS = 1000


class Train(TrainingStage):
    kind, title = "train", "training"

    @property
    def label(self) -> str:
        return f"{self.title} {BASE}"

    def inputs(self) -> Record:
        return {"data": self.job.plan.data, "network": to_record(self.job.base_spec.network)}

    def start(self, stand_in: Model | None) -> Model:
        with seeded(torch.device("cpu"), derive_seed(self.config.seed, "weights")):
            return Model(self.job.base_spec)

    def trainer(self, model: Model, is_trial: bool) -> FlowTrainer:
        config, data = self.config, self.job.data
        assert data is not None
        split = Split.of(data, config.train.validation, purpose="validation")
        model.calibrate(lambda count: encoded(split.training, model.spec, pick_rows(split.training, count)))
        batches = DataBatches(split.training, model.spec, config.train)
        arguments = (
            model.to(self.job.run.device),
            batches,
            FlowLoss(config.train),
            config.seed,
            config.resources.micro_batch,
        )
        if split.held_out is None:
            return FlowTrainer(*arguments)
        return ValidatedTrainer(*arguments, DataBatches(split.held_out, model.spec, config.train))


class Import(Stage):
    kind, title, makes = "import", "import", "models"

    def check(self, model: Model) -> None:
        """A policy's dataset must have its inputs, and gets a warning if their units seem to be others."""
        if isinstance(model.spec.space, Chunks) and (data := self.job.data):
            require_inputs(data, model.spec)
            for one in (one for one in model.spec.conditions if not one.schema().is_image):
                checked_condition(data.conditions[one.name].take(pick_rows(data, _CHECKED_ROWS)), one.schema())

    def stored(self) -> Path | None:
        return path if (path := self.job.run.model_path(BASE)).exists() else None

    def differs(self) -> bool:
        if not (path := self.stored()) or read_spec(path)[1] == checksum_of(self.job.stand_in()):
            return False
        refuse_changes(path, [] if self.overwrites else ["it holds another model, or this one read with other flags"])
        return True

    def cost(self, model: Model, timer: Timer) -> Cost:
        return Cost()

    def run(self) -> Path:
        path = self.job.run.model_path(BASE)
        if workers.on_leader(lambda: self.differs() or not path.exists()):
            workers.on_leader(lambda: save_model(self.job.stand_in(), path))
        return path
