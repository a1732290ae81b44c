"""The base model: trained by flow matching, or brought in from elsewhere."""

import dataclasses
from contextlib import suppress
from pathlib import Path

import torch

from dsrf import workers
from dsrf.devices import seeded
from dsrf.metrics.scores import pick_rows
from dsrf.models.files import checksum_of, read_spec, save_model
from dsrf.models.model import Model
from dsrf.models.spaces import Chunks, Latents
from dsrf.pipeline.budget.costs import Cost, Timer, Work
from dsrf.pipeline.datasets import Split, require_inputs
from dsrf.pipeline.job import Job
from dsrf.pipeline.latents import SHARD_ROWS, encoded_count, encoded_rows, uncached_share
from dsrf.pipeline.stages.stage import Stage
from dsrf.pipeline.stages.training import TrainingStage
from dsrf.planning.recipe import BASE
from dsrf.schema.conditions import checked_condition
from dsrf.seeds import derive_seed
from dsrf.settings import Record, to_record
from dsrf.store.conflicts import refuse_changes
from dsrf.store.formats import DamagedFileError
from dsrf.training.flow.batches import DataBatches, encoded
from dsrf.training.flow.loss import FlowLoss
from dsrf.training.flow.trainer import FlowTrainer
from dsrf.training.flow.validation import ValidatedTrainer

_CHECKED_ROWS = 1000
_TIMED_ROWS, _MIN_ENCODED = 4, 200
_ENCODING_SHARE = 0.2  # Of a sized run's time.
_READING_SHARE = 0.01  # Of the time to encode a row, for one that is in the cache.


class Train(TrainingStage):
    kind, title = "train", "training"

    @property
    def label(self) -> str:
        return f"{self.title} {BASE}"

    def inputs(self) -> Record:
        spec, sources = self.job.base_spec, self.job.conditions
        inputs: Record = {"data": self.job.plan.data, "network": to_record(spec.network)}
        if isinstance(spec.space, Latents):
            inputs |= {
                "autoencoder": spec.space.autoencoder.sha256,
                "encoded": encoded_count(self.job.data, self.config.autoencoder),
            }
        return inputs | ({"source": sources.fingerprint} if spec.has_source and sources else {})

    def cost(self, model: Model, timer: Timer) -> Cost:
        cost, space, data = super().cost(model, timer), model.spec.space, self.job.data
        if not isinstance(space, Latents) or data is None:
            return cost
        rows = torch.from_numpy(data[: min(_TIMED_ROWS, len(data))]).to(model.device)
        each = timer.seconds(lambda: space.latents(rows)) / len(rows) / workers.count()
        count = encoded_count(data, self.config.autoencoder)
        each *= max(_READING_SHARE, uncached_share(space, data, count))
        encoding = Work("autoencoder.count", count, each, _ENCODING_SHARE, _MIN_ENCODED)
        return dataclasses.replace(cost, work=[*cost.work, encoding])

    def differs(self) -> bool:
        space, path = self.job.base_spec.space, self.job.run.model_path(BASE)
        if isinstance(space, Latents) and path.exists() and not self.overwrites:
            with suppress(DamagedFileError):
                if read_spec(path)[0].lineage[0].get("autoencoder") not in (None, space.autoencoder.sha256):
                    refuse_changes(path, [f"the autoencoder {space.autoencoder.source} has changed since then"])
        return super().differs()

    def run(self) -> Path:
        _restore_autoencoder(self.job)
        return super().run()

    def start(self, stand_in: Model | None) -> Model:
        with seeded(torch.device("cpu"), derive_seed(self.config.seed, "weights")):
            return Model(self.job.base_spec)

    def trainer(self, model: Model, is_trial: bool) -> FlowTrainer:
        config, data = self.config, self.job.data
        assert data is not None
        if isinstance(space := model.spec.space, Latents):
            count = encoded_count(data, config.autoencoder)
            data = encoded_rows(space, data, min(count, SHARD_ROWS) if is_trial else count, self.job.run.device)
        sources = self.job.conditions if model.spec.has_source else None
        split = Split.of(data, config.train.validation, "validation", keep_classes=config.data.revised)
        model.calibrate(lambda count: encoded(split.training, model.spec, pick_rows(split.training, count)))
        batches = DataBatches(split.training, model.spec, config.train, sources)
        arguments = (
            model.to(self.job.run.device),
            batches,
            FlowLoss(config.train),
            config.seed,
            config.resources.micro_batch,
        )
        if split.held_out is None:
            return FlowTrainer(*arguments)
        return ValidatedTrainer(*arguments, DataBatches(split.held_out, model.spec, config.train, sources))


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
        _restore_autoencoder(self.job)
        path = self.job.run.model_path(BASE)
        if workers.on_leader(lambda: self.differs() or not path.exists()):
            workers.on_leader(lambda: save_model(self.job.stand_in(), path))
        return path


def _restore_autoencoder(job: Job) -> None:
    """A finished base model is not saved again, but its autoencoder's weights may have been lost."""
    if isinstance(space := (job.imported.spec if job.imported else job.base_spec).space, Latents):
        workers.on_leader(lambda: space.autoencoder.save_beside(job.run.model_path(BASE)))
