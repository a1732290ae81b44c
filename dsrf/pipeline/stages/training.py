"""What the stages that train a model have in common."""

from abc import abstractmethod
from pathlib import Path
from typing import Any

from dsrf.errors import InputError
from dsrf.models.model import Model
from dsrf.pipeline.budget.costs import PASSES_PER_TRAINING_ROW, Cost, Timer, Work
from dsrf.pipeline.stages.stage import Stage
from dsrf.planning.recipe import BASE
from dsrf.progress import note
from dsrf.report.gallery import save_preview
from dsrf.settings import Record
from dsrf.training.loop import TrainingLoop
from dsrf.training.precision import autocast_type
from dsrf.training.trainer import Trainer

_PREVIEWED, _PREVIEW_STEPS = 32, 8
_STORED_COPIES = 9  # The model, and two checkpoints that each hold the weights, their EMA and Adam's two moments.


class TrainingStage(Stage):
    """A stage that makes a model. One loop runs its `Trainer`."""

    makes = "models"

    @property
    def settings(self) -> Any:
        """Its section of the settings, which is a `TrainingSettings`."""
        if (section := getattr(self.config, self.kind)) is None:
            raise InputError(f"{self.kind}=none leaves this command nothing to do. Leave that setting out.")
        return section

    @abstractmethod
    def inputs(self) -> Record:
        """What decides its weights, beside the seed and `settings`."""

    @abstractmethod
    def start(self, stand_in: Model | None) -> Model:
        """The model to train, with the spec that the result will have but for its lineage."""

    @abstractmethod
    def trainer(self, model: Model, is_trial: bool) -> Trainer:
        """A trial's trainer is as costly as the real one, and needs no earlier stage's result."""

    @property
    def passes(self) -> float:
        return PASSES_PER_TRAINING_ROW * self.settings.iters * self.settings.batch_size

    def check(self, model: Model) -> None:
        autocast_type(self.settings.precision, model.device, model.spec.space.mixed_precision)
        if self.step.model and (self.step.name == BASE or self._out.absolute() == Path(self.step.model).absolute()):
            raise InputError(
                f"The new model would replace {self.step.name}, which it depends on. Give it another with --name."
            )

    def stored(self) -> Path | None:
        folder = self.job.run.training_path(self.step.name)
        return self._out if self._out.exists() else max(folder.glob("checkpoint-*"), default=None)

    def differs(self) -> bool:
        try:
            loop = self._loop()
        except InputError:  # What it starts from is lost or damaged, and is made again first.
            return False
        return loop.differs(self.overwrites)

    def run(self) -> Path:
        loop = self._loop()

        def trainer() -> Trainer:
            model = self.start(None)
            return self.trainer(model.with_spec(lineage=(*model.spec.lineage, loop.identity)), is_trial=False)

        loop.fit(trainer, self.overwrites)
        return self._out

    def cost(self, model: Model, timer: Timer) -> Cost:
        trainer, settings = self.trainer(self.start(model), is_trial=True), self.settings
        with trainer.fast_arithmetic():
            step = timer.seconds(lambda: trainer.advance(trainer.draw(trainer.step)))
        snapshots = min(settings.snapshots_kept, settings.iters // (settings.snapshot_every or settings.iters + 1))
        weights = sum(tensor.nbytes for tensor in trainer.model.state_dict().values())
        return Cost([Work(f"{self.kind}.iters", settings.iters, step)], disk=(_STORED_COPIES + snapshots) * weights)

    @property
    def _out(self) -> Path:
        return self.job.run.model_path(self.step.name)

    def _loop(self) -> TrainingLoop:
        identity = {"stage": self.kind, **self.inputs(), "seed": self.config.seed, **self.settings.identity()}
        folder = self.job.run.training_path(self.step.name)
        return TrainingLoop(self._out, folder, identity, self.config.resources, self._preview)

    def _preview(self, model: Model) -> None:
        if model.spec.space.name in ("images", "latents") and (not model.spec.conditions or self.job.given):
            if not (path := self.job.run.folder / "preview.png").exists():
                note(f"{path} shows samples as training goes.")
            rows = range(min(_PREVIEWED, 8 * max(1, model.batch_size // 8)))  # Whole rows of the picture.
            save_preview(
                model.rows(rows, 0, model.spec.distilled_steps or _PREVIEW_STEPS, self.job.feed(model.spec)), path
            )
