"""Making a coupling from the arm's newest model."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from dsrf import workers
from dsrf.models.files import read_spec
from dsrf.models.model import Model
from dsrf.ode import Midpoint
from dsrf.pairs.maker import PairMaker
from dsrf.pairs.settings import PairSettings
from dsrf.pairs.writer import write_coupling
from dsrf.pipeline.datasets import require_conditions
from dsrf.pipeline.run_folder import Run, disk_size
from dsrf.pipeline.stages.stage import Context, Stage
from dsrf.pipeline.timing import Cost, Timer
from dsrf.report.content import StageCost
from dsrf.store.couplings import MANIFEST, Coupling

_PASSES_A_PLAIN_PAIR = 20
_ADAPTIVE_STAND_IN = Midpoint(steps=20)
_LONG_TRIAL_SECONDS = 2


def round_name(parent: Model, arm: str | None = None) -> str:
    """The name of the pairs that `parent` makes, and of the model that is trained on them."""
    return f"{arm or 'reflow'}-{parent.reflow_rounds + 1}"


class MakePairs(Stage):
    """Fills `folder`, by default the next round's. With `borrow`, pairs that the run has elsewhere are copied."""

    title = "pairs"

    def __init__(self, context: Context, folder: Path | None = None, borrow: bool = False) -> None:
        super().__init__(context)
        self._folder, self._borrow = folder, borrow

    @classmethod
    def planned(cls, context: Context) -> list[Stage]:
        """The first round's. Later rounds of reflow bring their own."""
        return [cls(context, borrow=True)] if context.config.reflow.rounds or context.config.distill else []

    def check(self, model: Model) -> None:
        self._maker(model, self.context.config.pairs)

    def run(self) -> None:
        context, run = self.context, self.context.run
        model = run.load(context.models[-1])
        folder = self._folder or run.pairs_path(round_name(model, context.arm))
        others = [run.pairs_path(entry.name) for entry in run.entries("pairs") if self._borrow]
        maker, save_seconds = self._maker(model, context.config.pairs), context.config.resources.save_seconds
        context.coupling, changed = write_coupling(maker, folder, save_seconds, run.overwrite, others)
        inside = folder.absolute().parent == run.pairs_path("").absolute()
        run.record("pairs", folder.name if inside else str(folder.absolute()), context.arm, changed)

    @property
    def count_setting(self) -> str:
        return "pairs.count"

    @property
    def passes(self) -> float:
        return _PASSES_A_PLAIN_PAIR * self.context.config.pairs.count

    def estimate(self, model: Model, timer: Timer) -> Cost:
        pairs = self.context.config.pairs
        if pairs.solver.adaptive:
            pairs = dataclasses.replace(pairs, solver=_ADAPTIVE_STAND_IN)
        maker, size = self._maker(model, pairs), min(pairs.batch_size, pairs.count)
        seconds = _batch_seconds(lambda rows: timer.seconds(partial(maker.make, range(rows)), repeat=False), size)
        values = 2 * math.prod(model.shape) + math.prod(model.spec.given) * bool(model.spec.given)
        return Cost(pairs.count / size * seconds / workers.count(), pairs.count * 4 * values)

    @classmethod
    def spent(cls, run: Run, model: Path) -> Iterator[StageCost]:
        checksum = read_spec(model)[1]
        for folder in (run.pairs_path(entry.name) for entry in run.entries("pairs")):
            if (folder / MANIFEST).exists() and (coupling := Coupling.open(folder)).origin["model"] == checksum:
                yield StageCost(f"pairs {folder.name}", coupling.seconds, disk_size(folder))

    def _maker(self, model: Model, settings: PairSettings) -> PairMaker:
        if model.spec.condition:
            require_conditions(self.context.data, model.spec)
        data = self.context.data if settings.real or model.spec.condition else None
        return PairMaker(model, settings, self.context.config.seed, data)


def _batch_seconds(trial: Callable[[int], float], size: int) -> float:
    """The time of a batch of `size` rows, which may be many minutes, from `trial(rows)` on fewer.

    On a GPU a few rows take as long as many, so trials grow until rows are what they cost, and only the rise is scaled.
    """
    trial(1)  # The first call loads kernels.
    rows, seconds = 1, trial(1)
    while rows < size:
        more = min(size, rows * (2 if seconds > _LONG_TRIAL_SECONDS / 4 else 4))
        longer = trial(more)
        if longer > max(_LONG_TRIAL_SECONDS, 1.5 * seconds):
            return longer + (size - more) * (longer - seconds) / (more - rows)
        rows, seconds = more, longer
    return seconds
