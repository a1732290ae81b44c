"""What every stage of a run is, and what those that train have in common."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

from dsrf.data import Dataset
from dsrf.errors import InputError
from dsrf.models.files import read_spec
from dsrf.models.model import Model
from dsrf.pipeline.evaluator import Evaluator
from dsrf.pipeline.run_folder import BASE, Run, disk_size
from dsrf.pipeline.timing import Cost, Timer
from dsrf.planning import Config
from dsrf.progress import note
from dsrf.report.content import StageCost
from dsrf.report.gallery import save_preview
from dsrf.settings import Record
from dsrf.store.couplings import Coupling
from dsrf.training.log import read_log
from dsrf.training.loop import TrainingLoop
from dsrf.training.precision import autocast_type
from dsrf.training.settings import TrainingSettings
from dsrf.training.trainer import Trainer

_PASSES_A_TRAINING_ROW = 3  # One forward, and a backward for the states and one for the weights.
_PREVIEWED, _PREVIEW_STEPS = 32, 8
_STORED_COPIES = 9  # The model, and two checkpoints that each hold the weights, their average and Adam's two moments.


@dataclass
class Context:
    """One arm on its way through a run. Each stage takes its inputs from here, and leaves its result here."""

    run: Run
    config: Config
    evaluator: Evaluator
    arm: str | None = None
    """The comparison arm's name; None in the main line."""
    models: list[Path] = field(default_factory=list)
    """The arm's models so far, from the one that it starts with."""
    coupling: Coupling | None = None
    stages: "list[Stage]" = field(default_factory=list)

    @property
    def data(self) -> Dataset | None:
        """The training rows."""
        return split.training if (split := self.evaluator.split) else None


class Stage(ABC):
    """One step of one arm. It resumes its own unfinished work, and skips what is finished."""

    title: ClassVar[str]

    def __init__(self, context: Context) -> None:
        self.context = context

    @classmethod
    @abstractmethod
    def planned(cls, context: Context) -> "list[Stage]":
        """The stages of this kind that the arm's settings ask for; often one, or none."""

    @property
    def label(self) -> str:
        """Its row in a dry run."""
        return f"{self.title} {self.context.arm or self.context.config.recipe}"

    @abstractmethod
    def check(self, model: Model) -> None:
        """Raise now what would otherwise be refused after hours. `model` is the base model, perhaps untrained."""

    @abstractmethod
    def run(self) -> None: ...

    @property
    def count_setting(self) -> str | None:
        """The setting that its time is proportional to, and that `minutes` may scale."""
        return None

    @property
    def passes(self) -> float:
        """Its work, in passes of one row through the network. Tuning's budget is a share of these."""
        return 0

    def scored_steps(self) -> tuple[int, ...]:
        """The step counts at which its model is scored, if it makes one."""
        return ()

    @abstractmethod
    def estimate(self, model: Model, timer: Timer) -> Cost:
        """Time a little of its work, with `model` standing in for its input. Nothing is written."""

    @classmethod
    @abstractmethod
    def spent(cls, run: Run, model: Path) -> Iterator[StageCost]:
        """What this kind of stage has cost for one of a run's models."""


class TrainingStage(Stage):
    """A stage that makes a model. One loop runs its `Trainer`."""

    kind: ClassVar[str]
    """Its name in a model's lineage."""

    def __init__(self, context: Context, name: str | None = None) -> None:
        super().__init__(context)
        self._name = name

    @property
    @abstractmethod
    def settings(self) -> TrainingSettings: ...

    @abstractmethod
    def default_name(self) -> str: ...

    @abstractmethod
    def inputs(self) -> Record:
        """What decides its weights, beside the seed and `settings`."""

    @abstractmethod
    def trainer(self, stand_in: Model | None = None) -> Trainer:
        """With `stand_in`, a trainer that is as costly as the real one, and needs no earlier stage's result."""

    def identity(self) -> Record:
        return {"stage": self.kind, **self.inputs(), "seed": self.context.config.seed, **self.settings.identity()}

    def check(self, model: Model) -> None:
        autocast_type(self.settings.precision, model.device, model.spec.space.mixed_precision)

    def run(self) -> None:
        context, name = self.context, self._name or self.default_name()
        run, identity = context.run, self.identity()
        out = run.model_path(name)
        if context.models and (name == BASE or out.absolute() == context.models[-1].absolute()):
            raise InputError(f"The new model would replace {name}, which it depends on. Give it another with --name.")

        def trainer() -> Trainer:
            made = self.trainer()
            made.model.spec = dataclasses.replace(made.model.spec, lineage=(*made.model.spec.lineage, identity))
            return made

        loop = TrainingLoop(out, run.training_path(name), identity, context.config.resources, self._preview)
        run.record("models", name, context.arm, changed=loop.fit(trainer, run.overwrite))
        context.models.append(out)

    @property
    def count_setting(self) -> str | None:
        return f"{self.kind}.iters" if hasattr(self.context.config, self.kind) else None

    @property
    def passes(self) -> float:
        return _PASSES_A_TRAINING_ROW * self.settings.iters * self.settings.batch_size

    def scored_steps(self) -> tuple[int, ...]:
        return self.context.config.eval.nfe

    def estimate(self, model: Model, timer: Timer) -> Cost:
        trainer, settings = self.trainer(model), self.settings
        with trainer.fast_arithmetic():
            step = timer.seconds(lambda: trainer.advance(trainer.draw(trainer.step)))
        snapshots = min(settings.snapshots_kept, settings.iters // (settings.snapshot_every or settings.iters + 1))
        weights = sum(tensor.nbytes for tensor in trainer.model.state_dict().values())
        return Cost(settings.iters * step, (_STORED_COPIES + snapshots) * weights)

    def _preview(self, model: Model) -> None:
        evaluator = self.context.evaluator
        if model.spec.space.name == "images" and (evaluator.split or not model.spec.condition):
            path = self.context.run.folder / "preview.png"
            if not path.exists():
                note(f"{path} shows samples as training goes.")
            steps = model.spec.distilled_steps or _PREVIEW_STEPS
            count = min(_PREVIEWED, 8 * max(1, model.batch_size // 8))  # Whole rows of the picture.
            save_preview(model.first_rows(count, 0, steps, evaluator.wanted(model.spec)), path)

    @classmethod
    def spent(cls, run: Run, model: Path) -> Iterator[StageCost]:
        folder = run.training_path(model.stem)
        if (log := read_log(folder)) and read_spec(model)[0].lineage[-1]["stage"] == cls.kind:
            yield StageCost(f"training {model.stem}", log[-1]["seconds"], disk_size(model) + disk_size(folder))
