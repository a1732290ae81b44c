"""Making a coupling from a model."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from dsrf import workers
from dsrf.errors import InputError
from dsrf.models.model import Model
from dsrf.ode import Midpoint
from dsrf.pairs.contexts import contexts_of, dummy_contexts, has_frozen_encoder
from dsrf.pairs.maker import PairMaker
from dsrf.pairs.recovery import origin_changes
from dsrf.pairs.settings import PairSettings
from dsrf.pairs.writer import write_coupling
from dsrf.pipeline.budget.costs import PASSES_PER_PLAIN_PAIR, Cost, Timer, Work
from dsrf.pipeline.datasets import require_inputs
from dsrf.pipeline.stages.stage import Stage
from dsrf.store.conflicts import refuse_changes
from dsrf.store.couplings import SHARD_FILES, Coupling

_ADAPTIVE_STAND_IN = Midpoint(steps=20)
_LONG_TRIAL_SECONDS = 2


class MakePairs(Stage):
    """An arm copies the pairs that another of the run's couplings holds already. `gen-pairs` makes its own."""

    kind, title, makes = "pairs", "pairs", "pairs"

    @property
    def passes(self) -> float:
        return PASSES_PER_PLAIN_PAIR * self.config.pairs.count

    def check(self, model: Model) -> None:
        self._maker(model, self.config.pairs)

    def stored(self) -> Path | None:
        return self._folder if any(self._folder.glob(SHARD_FILES)) else None

    def differs(self) -> bool:
        try:
            stored, model = Coupling.open(self._folder), self.job.run.load(self.parent)
        except InputError:  # It is new, or it or its model is damaged, and is repaired first.
            return False
        changes = origin_changes(stored, self._maker(model, self.config.pairs).origin, self.config.pairs.count)
        elsewhere = "another --run folder" if self.step in self.job.plan.steps else "another folder (--out)"
        refuse_changes(self._folder, [] if self.overwrites else changes, elsewhere)
        return bool(changes) or stored.count != self.config.pairs.count

    def run(self) -> Path:
        run, borrows = self.job.run, self.step.arm or self.step in self.job.plan.steps
        others = [run.pairs_path(name) for name in run.ledger.arms("pairs") if borrows]
        maker = self._maker(run.load(self.parent), self.config.pairs, is_trial=False)
        write_coupling(maker, self._folder, self.config.resources.save_seconds, self.overwrites, others)
        return self._folder

    def cost(self, model: Model, timer: Timer) -> Cost:
        pairs = self.config.pairs
        if pairs.solver.adaptive:
            pairs = dataclasses.replace(pairs, solver=_ADAPTIVE_STAND_IN)
        maker, size = self._maker(model, pairs), min(pairs.batch_size, pairs.count)
        seconds = _batch_seconds(lambda rows: timer.seconds(partial(maker.make, range(rows)), repeat=False), size)
        disk = pairs.count * 8 * (math.prod(model.shape) + bool(model.spec.inputs))
        work = Work("pairs.count", pairs.count, seconds / size / workers.count())
        if (
            model.spec.has_source and not pairs.correction
        ):  # A row of the source has one pair, however often it is taken.
            work = dataclasses.replace(work, max_count=len(self.job.conditions or ()))
        return Cost([work], self._encoding_seconds(model, timer), disk)

    def _encoding_seconds(self, model: Model, timer: Timer) -> float:
        if not (data := self.job.data) or not has_frozen_encoder(model):
            return 0
        rows = np.arange(min(model.batch_size, len(data)))
        return timer.seconds(lambda: model.encode(data.inputs(rows))) * len(data) / len(rows)

    @property
    def _folder(self) -> Path:
        return self.job.run.pairs_path(self.step.name)

    def _maker(self, model: Model, settings: PairSettings, is_trial: bool = True) -> PairMaker:
        if settings.real and model.spec.has_source:
            raise InputError("pairs.real cannot be joined with --source. Set pairs.real=0.")
        data = self.job.data if settings.real else self.job.conditions if model.spec.needs_rows else None
        if model.spec.needs_rows and (data or not settings.real):
            require_inputs(data, model.spec)
        contexts = None
        if data and has_frozen_encoder(model):
            contexts = dummy_contexts(model) if is_trial else contexts_of(model, data)
        return PairMaker(model, settings, self.config.seed, data, contexts=contexts)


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
