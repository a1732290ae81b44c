"""Tuning within a run: the budget, the race's measurements, and the stored result."""

import dataclasses
import math
import time
from dataclasses import asdict, dataclass
from functools import cache

import numpy as np

from dsrf import workers
from dsrf.errors import DsrfError, InputError
from dsrf.models.model import Model
from dsrf.pairs.maker import PairMaker
from dsrf.pipeline.config import Config
from dsrf.pipeline.results import Results
from dsrf.pipeline.run import Run
from dsrf.pipeline.scoring import Judge
from dsrf.pipeline.tuning import grid
from dsrf.pipeline.tuning.grid import Generator
from dsrf.pipeline.tuning.race import Entrant, Race, leader, recommend
from dsrf.progress import Task
from dsrf.report.content import Trial
from dsrf.seeds import derive_seed
from dsrf.settings import Table, parse, to_table

_PASSES_A_TRAINING_ROW = 3  # One forward, and a backward for the states and one for the weights.
_PASSES_A_PLAIN_PAIR = 20


@dataclass(frozen=True)
class Tuning:
    """Trials come best first among those that lasted longest. `untried` were too dear for the budget."""

    metric: str
    trials: list[Trial]
    choice: Generator
    untried: list[str]

    @classmethod
    def from_table(cls, table: Table) -> "Tuning":
        trials = [Trial(**trial) for trial in table["trials"]]
        return cls(table["metric"], trials, parse(Generator, table["choice"]), table["untried"])

    def apply(self, config: Config) -> Config:
        pairs = dataclasses.replace(config.pairs, solver=self.choice.solver, correction=self.choice.correction)
        return dataclasses.replace(config, pairs=pairs)


def tune_model(judge: Judge, model: Model, name: str) -> Tuning:
    run, config, judge = judge.run, judge.config, judge.without_held_out()
    # Counts and batch sizes stay out of the key: a new choice would be refused by the pairs made with the old one.
    key = Generator(config.pairs.solver, config.pairs.correction).table()
    key |= {"model": model.sha256, "reference": judge.identity, "seed": config.seed, "guidance": config.pairs.guidance}
    key |= {"features": [config.eval.features, config.eval.size], "tune": {**to_table(config.tune), "enabled": True}}
    return Tuning.from_table(Results(run, "tuning", name).get(key, lambda: _Tuner(config, model, judge).run()))


def stored_tuning(run: Run, name: str, checksum: str | None) -> Tuning | None:
    stored = Results(run, "tuning", name).stored()
    return Tuning.from_table(stored["value"]) if stored and stored["key"]["model"] == checksum else None


def require_tuning(run: Run, name: str, checksum: str | None) -> Tuning:
    if tuning := stored_tuning(run, name, checksum):
        return tuning
    raise InputError(f"--tuned needs a tuning of the model {name}, and there is none. Run `dsrf tune` first.")


def passes_budget(config: Config) -> float:
    stages = [config.train] * (config.network is not None) + [config.reflow] * config.reflow.rounds
    training = sum(stage.iters * stage.batch_size for stage in [*stages, config.distill] if stage)
    pairs = config.pairs.count * config.reflow.rounds
    return config.tune.share * (_PASSES_A_TRAINING_ROW * training + _PASSES_A_PLAIN_PAIR * pairs)


class _Tuner:
    def __init__(self, config: Config, model: Model, judge: Judge) -> None:
        self._config, self._model, self._judge = config, model, judge
        self._maker = cache(lambda generator: PairMaker(model, generator.pair_settings(config), self._seed))
        self._seed = derive_seed(config.seed, "tuning")
        budget = self._timed_budget(config.tune.seconds) if config.tune.seconds else passes_budget(config)
        first_rows = min(config.eval.count, 128 if len(model.shape) > 1 else 1024)
        self._race = Race(self._extend, budget, first_rows, config.eval.count)
        self._task = Task("Tuning", math.ceil(budget), "passes")

    def run(self) -> Table:
        race, solvers = self._race, grid.solvers(self._config)
        with self._task:
            for solver in solvers:
                race.enter(Generator(solver))
            hosts = dict.fromkeys([solvers[0], leader(race.entrants).generator.solver])
            for correction in grid.corrections(self._config, self._model.shape):
                for solver in hosts:
                    race.enter(Generator(solver, correction), self._price)
            finalists = race.finish()
        choice = recommend(finalists)
        if not math.isfinite(choice.value):
            raise DsrfError("Every generator gave non-finite endpoints. Check the model with `dsrf sample --steps 20`.")
        scored = [entrant for entrant in race.entrants if math.isfinite(entrant.value)]
        ranked = sorted(scored, key=lambda entrant: (-entrant.rows, entrant.value))
        return {
            "metric": self._judge.scorer.primary,
            "trials": [asdict(_trial(entrant, entrant not in finalists, entrant is choice)) for entrant in ranked],
            "choice": choice.generator.table(),
            "untried": [generator.label for generator in race.untried],
        }

    def _extend(self, entrant: Entrant, rows: int) -> None:
        scorer = self._judge.scorer
        for samples, tally in self._maker(entrant.generator).endpoints(range(entrant.rows, rows)):
            entrant.features.append(scorer.embed(samples))
            entrant.passes += tally.passes
            entrant.seconds += tally.seconds
            self._task.advance(tally.passes, entrant.generator.label)
        entrant.rows = rows
        features = np.concatenate(entrant.features)
        # A generator that loses rows is out: those that are left would no longer line up with the others'.
        whole = len(features) == rows
        entrant.replicates = workers.on_leader(lambda: scorer.replicates(features) if whole else np.array([math.inf]))

    def _price(self, generator: Generator) -> float:
        return workers.on_leader(lambda: self._maker(generator).make(range(1)).tally.passes)

    def _timed_budget(self, seconds: float) -> float:
        rows = range(min(self._config.pairs.batch_size, self._model.batch_size))
        self._model.rows(rows, 0, 1)
        started = time.perf_counter()
        self._model.rows(rows, 0, 8)
        rate = 8 * len(rows) / (time.perf_counter() - started)
        # Corrections' backward passes and the scoring take about as long again as the forward passes timed here.
        return workers.total(rate)[0] * seconds / 2


def _trial(entrant: Entrant, dropped: bool, chosen: bool) -> Trial:
    error, seconds = float(entrant.replicates.std(ddof=1)), entrant.seconds / entrant.rows
    return Trial(entrant.generator.label, entrant.value, error, entrant.cost, seconds, entrant.rows, dropped, chosen)
