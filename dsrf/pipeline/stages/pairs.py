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
from dsrf.pipeline.budget.costs import MAX_PAIR_GROWTH, PASSES_PER_PLAIN_PAIR, Cost, Timer, Work
from dsrf.pipeline.datasets import require_inputs
from dsrf.pipeline.solver_choice import (
    PASSES_PER_CHECKED_ROW,
    checked_rows,
    choose_solver,
    solver_results,
    stored_pair_error,
)
from dsrf.pipeline.stages.stage import Stage
from dsrf.progress import note, warn
from dsrf.report.summary import pair_warning
from dsrf.report.wording import capitalised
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
        self.maker(model, self.config.pairs)

    def stored(self) -> Path | None:
        return self._folder if any(self._folder.glob(SHARD_FILES)) else None

    def differs(self) -> bool:
        try:
            stored, model = Coupling.open(self._folder), self.job.run.load(self.parent)
        except InputError:  # It is new, or it or its model is damaged, and is repaired first.
            return False
        pairs = self._settings(model, store=False)
        changes = origin_changes(stored, self.maker(model, pairs).origin, pairs.count)
        elsewhere = "another --run folder" if self.step in self.job.plan.steps else "another folder (--out)"
        refuse_changes(self._folder, [] if self.overwrites else changes, elsewhere)
        return bool(changes) or stored.count != pairs.count

    def run(self) -> Path:
        run, borrows = self.job.run, self.step.arm or self.step in self.job.plan.steps
        others = [run.pairs_path(name) for name in run.ledger.arms("pairs") if borrows]
        pairs = self._settings(model := run.load(self.parent), store=True)
        if self._is_checked and (found := stored_pair_error(run, self.step.name)):
            if warning := pair_warning(found):
                warn(f"{capitalised(warning)}.")
            else:
                note(f"The pairs are solved by {found.solver}, which misses by {found.error:.1%} of a sample's std.")
        maker = self.maker(model, pairs, is_trial=False)
        write_coupling(maker, self._folder, self.config.resources.save_seconds, self.overwrites, others)
        return self._folder

    def cost(self, model: Model, timer: Timer) -> Cost:
        pairs = self.config.pairs
        if pairs.solver.adaptive:
            pairs = dataclasses.replace(pairs, solver=_ADAPTIVE_STAND_IN)
        maker, size = self.maker(model, pairs), min(pairs.batch_size, pairs.count)
        seconds = _batch_seconds(lambda rows: timer.seconds(partial(maker.make, range(rows)), repeat=False), size)
        if self._is_checked:
            per_pair = (1 + len(pairs.solver.tableau.nodes)) * getattr(pairs.solver, "steps", 1)
            seconds *= 1 + PASSES_PER_CHECKED_ROW * checked_rows(pairs) / (per_pair * pairs.count)
        work = Work("pairs.count", pairs.count, seconds / size / workers.count(), disk_each=self._bytes_per_pair(model))
        # A row of the source has one pair, however often it is taken.
        if model.spec.has_source and not pairs.correction:
            work = dataclasses.replace(work, max_count=len(self.job.conditions or ()))
        return Cost([work], self._encoding_seconds(model, timer), work.count * work.disk_each)

    def disk_needed(self, model: Model) -> int:
        stored = sum(shard.stat().st_size for shard in self._folder.glob(SHARD_FILES))
        return max(0, self.config.pairs.count * self._bytes_per_pair(model) - stored)

    def _bytes_per_pair(self, model: Model) -> int:
        return 4 * (1 + self.config.pairs.segments) * math.prod(model.shape) + 8 * bool(model.spec.inputs)

    def _settings(self, model: Model, store: bool) -> PairSettings:
        """Their solver is accurate enough. A sized run then has as many pairs as take the same time."""
        pairs, job = self.config.pairs, self.job
        if not self._is_checked:
            return pairs
        results, data = solver_results(job.run, self.step.name), job.conditions if model.spec.needs_rows else None
        choice = choose_solver(results, model, pairs, self.config.seed, data, self._keeps_solver, store)
        is_sized = job.plan.sized_for and not job.names("pairs.count", self.step.arm) and not model.spec.has_source
        count = math.ceil(pairs.count * min(MAX_PAIR_GROWTH, 1 / choice.cost_ratio)) if is_sized else pairs.count
        return dataclasses.replace(pairs, solver=choice.solver, count=count)

    @property
    def _keeps_solver(self) -> bool:
        config = self.config
        return bool(self.job.names("pairs.solver", self.step.arm) or config.pairs.correction or config.tune.enabled)

    @property
    def _is_checked(self) -> bool:
        """An arm that names its solver is a control, which may well be meant to be inaccurate."""
        return self.config.pairs.tolerance is not None and not (self.step.arm and self._keeps_solver)

    def _encoding_seconds(self, model: Model, timer: Timer) -> float:
        if not (data := self.job.data) or not has_frozen_encoder(model):
            return 0
        rows = np.arange(min(model.batch_size, len(data)))
        return timer.seconds(lambda: model.encode(data.inputs(rows))) * len(data) / len(rows)

    @property
    def _folder(self) -> Path:
        return self.job.run.pairs_path(self.step.name)

    def maker(self, model: Model, settings: PairSettings, is_trial: bool = True) -> PairMaker:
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
