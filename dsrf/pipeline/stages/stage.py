"""What every stage of a run is."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import ClassVar

from dsrf.errors import InputError
from dsrf.models.model import Model
from dsrf.pipeline.budget.costs import Cost, Timer
from dsrf.pipeline.job import Job
from dsrf.planning.recipe import Step

STAGES: "dict[str, type[Stage]]" = {}


class Stage(ABC):
    """Does one step of a plan. It resumes its own unfinished work, and skips what is finished."""

    kind: ClassVar[str]
    """Its name in a plan and in a model's lineage, and that of its section of the settings."""
    title: ClassVar[str]
    makes: ClassVar[str] = ""
    """"models" or "pairs", if the run lists its result."""

    def __init__(self, job: Job, step: Step) -> None:
        self.job, self.step, self.config = job, step, job.config(step.arm)
        self.overwrites = job.run.overwrite or job.run.ledger.is_outdated(self.makes, step.name)

    @property
    def label(self) -> str:
        """Its row in a dry run."""
        return f"{self.title} {self.step.arm or self.config.recipe}" if self.makes else self.title

    @property
    def parent(self) -> Path:
        """The file of the model that it starts from."""
        return self.job.run.find_model(self.step.model)

    @property
    def passes(self) -> float:
        """Its work, in passes of one row through the network. This is known without timing anything."""
        return 0

    def check(self, model: Model) -> None:  # noqa: B027 (most stages have something to refuse, but not all)
        """Raise now what would otherwise be refused after hours. `model` is the base model, perhaps untrained."""

    def disk_needed(self, model: Model) -> int:
        """The bytes that it has yet to write, if they may be many."""
        return 0

    def stored(self) -> Path | None:
        """Its stored work, finished or not."""
        return None

    def differs(self) -> bool:
        """Whether it would extend or replace its stored work. It refuses to replace any unless it `overwrites`."""
        return False

    def scored_steps(self) -> tuple[int, ...]:
        """The step counts at which its model is scored, if it makes one."""
        return self.config.eval.nfe if self.makes == "models" else ()

    @abstractmethod
    def cost(self, model: Model, timer: Timer) -> Cost:
        """Time a little of its work, with `model` standing in for its input. Nothing is written."""

    @abstractmethod
    def run(self) -> object:
        """Make its result, and return that or its path."""


def stage_of(job: Job, step: Step) -> Stage:
    if step.stage not in STAGES:
        raise InputError(f"This run has a stage '{step.stage}'. Run it from the program that registers that stage.")
    return STAGES[step.stage](job, step)
