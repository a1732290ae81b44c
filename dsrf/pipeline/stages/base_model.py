"""Training the base model by flow matching."""

import torch

from dsrf.data import Dataset
from dsrf.devices import seeded
from dsrf.metrics.scores import pick_rows
from dsrf.models.model import Model
from dsrf.pipeline.datasets import base_spec
from dsrf.pipeline.run_folder import BASE
from dsrf.pipeline.stages.stage import Context, Stage, TrainingStage
from dsrf.seeds import derive_seed
from dsrf.settings import Record, to_record
from dsrf.training.flow.batches import DataBatches, encoded
from dsrf.training.flow.loss import FlowLoss
from dsrf.training.flow.trainer import FlowTrainer
from dsrf.training.settings import BaseSettings


class Train(TrainingStage):
    title, kind = "training", "train"

    @classmethod
    def planned(cls, context: Context) -> list[Stage]:
        return [] if context.models or context.arm else [cls(context)]

    @property
    def label(self) -> str:
        return f"{self.title} {BASE}"

    @property
    def settings(self) -> BaseSettings:
        return self.context.config.train

    def default_name(self) -> str:
        return BASE

    def inputs(self) -> Record:
        network = base_spec(self._data, self.context.config).network
        return {"data": self._data.fingerprint, "network": to_record(network)}

    def trainer(self, stand_in: Model | None = None) -> FlowTrainer:
        config = self.context.config
        spec = base_spec(self._data, config)
        with seeded(torch.device("cpu"), derive_seed(config.seed, "weights")):
            model = Model(spec)
        model.calibrate(lambda count: encoded(self._data, spec, pick_rows(self._data, count)))
        model, batches = model.to(self.context.run.device), DataBatches(self._data, spec, self.settings)
        return FlowTrainer(model, batches, FlowLoss(self.settings), config.seed, config.resources.micro_batch)

    @property
    def _data(self) -> Dataset:
        assert self.context.data is not None
        return self.context.data
