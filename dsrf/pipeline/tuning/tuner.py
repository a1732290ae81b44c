"""Tuning within a run: the budget, the race's measurements, and the stored result."""

import math
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cache

import numpy as np

from dsrf import workers
from dsrf.errors import DsrfError, InputError
from dsrf.models.files import read_spec
from dsrf.models.model import Model
from dsrf.ode.smoothness import NotSmoothError
from dsrf.pairs.maker import PairMaker
from dsrf.pipeline.budget.costs import Timer
from dsrf.pipeline.evaluator import Evaluator
from dsrf.pipeline.results import Results
from dsrf.pipeline.run_folder import Run
from dsrf.pipeline.tuning import grid
from dsrf.pipeline.tuning.grid import PairMethod
from dsrf.pipeline.tuning.race import Entrant, Race, leader, recommend
from dsrf.planning.config import Config
from dsrf.planning.plan import Plan
from dsrf.planning.recipe import BASE, round_name
from dsrf.progress import Task, note
from dsrf.report.content import Trial
from dsrf.seeds import derive_seed
from dsrf.settings import Record, from_record, to_record
from dsrf.store.couplings import Coupling

_SMALL_ROW = 256  # Values. A larger row costs too much for a first round of a thousand.


@dataclass(frozen=True)
class Tuning:
    """Trials come best first among those that lasted longest. `untried` were too costly for the budget."""

    metric: str
    trials: list[Trial]
    choice: PairMethod
    untried: list[str]

    @classmethod
    def from_table(cls, table: Record) -> "Tuning":
        trials = [Trial(**trial) for trial in table["trials"]]
        return cls(table["metric"], trials, from_record(PairMethod, table["choice"]), table["untried"])


def tune_model(
    evaluator: Evaluator, config: Config, model: Model, name: str, budget: float, settled: bool = False
) -> Tuning:
    """The stored tuning of `model`, or a new one within `budget` passes.

    With `settled`, a stored one stands even if the scores' features have changed, or its choice is in `config` by now.
    """
    if evaluator.is_matched:
        raise InputError(
            "Tuning needs the real row of each sample. Name those with --set data.path=PATH, or do without tuning."
        )
    results, evaluator = Results(evaluator.run, "tuning", name), evaluator.without_held_out()
    # Counts and batch sizes stay out of the key: a new choice would be refused by the pairs made with the old one.
    key: Record = {"model": model.sha256, "reference": evaluator.identity, "seed": config.seed}
    key |= {"guidance": config.pairs.guidance, "tune": {**to_record(config.tune), "enabled": True}}
    if settled and (stored := workers.on_leader(results.stored)) and key.items() <= stored["key"].items():
        return Tuning.from_table(stored["value"])
    key |= PairMethod.of(config.pairs).record()
    key |= {"features": [config.eval.features, config.eval.size]}
    return Tuning.from_table(results.get(key, lambda: _Tuner(config, model, evaluator, budget).run()))


def stored_tuning(run: Run, name: str, checksum: str | None) -> Tuning | None:
    stored = Results(run, "tuning", name).stored()
    return Tuning.from_table(stored["value"]) if stored and stored["key"]["model"] == checksum else None


def require_tuning(run: Run, name: str, checksum: str | None) -> Tuning:
    if tuning := stored_tuning(run, name, checksum):
        return tuning
    raise InputError(f"--tuned needs a tuning of the model {name}, and there is none. Run `dsrf tune` first.")


def method_of_first_pairs(run: Run, plan: Plan) -> PairMethod | None:
    with suppress(InputError):  # There may be none yet, and making pairs rebuilds a damaged manifest.
        request = Coupling.open(run.pairs_path(round_name(plan.rounds_done, None))).request
        return from_record(PairMethod, {key: request[key] for key in ("solver", "correction")})
    return None


def tuned_pairs(run: Run, plan: Plan) -> Record:
    """Tuning's choice as changes to the settings, if the plan tunes and it is made. Pairs that exist outrank it."""
    if not plan.config.tune.enabled:
        return {}
    made, tuning = method_of_first_pairs(run, plan), None
    with suppress(InputError):
        tuning = stored_tuning(run, BASE, read_spec(run.model_path(BASE))[1])
    method = tuning.choice if tuning and (run.overwrite or not made) else made
    return {f"pairs.{key}": method.table()[key] for key in plan.tunable} if method else {}


class _Tuner:
    def __init__(self, config: Config, model: Model, evaluator: Evaluator, budget: float) -> None:
        self._config, self._model = config, model
        self._scorer, order = evaluator.scorer_for(model.spec), evaluator.order(model.spec)
        data = None if order is None else evaluator.inputs
        self._maker = cache(lambda method: PairMaker(model, method.pair_settings(config), self._seed, data, order))
        self._seed = derive_seed(config.seed, "tuning")
        budget = self._timed_budget(config.tune.seconds) if config.tune.seconds else budget
        first_rows = min(config.eval.count, 128 if math.prod(model.shape) > _SMALL_ROW else 1024)
        self._race = Race(self._extend, budget, first_rows, config.eval.count)
        self._task = Task("Tuning", math.ceil(budget), "passes")

    def run(self) -> Record:
        race, solvers = self._race, grid.solvers(self._config)
        with self._task:
            for solver in solvers:
                race.enter(PairMethod(solver))
            hosts = dict.fromkeys([solvers[0], leader(race.entrants).method.solver])
            for correction in grid.corrections(self._config, self._model.shape):
                for method in filter(self._serves, (PairMethod(solver, correction) for solver in hosts)):
                    race.enter(method, self._price)
            finalists = race.finish()
        choice = recommend(finalists)
        if not math.isfinite(choice.value):
            raise DsrfError("Every method gave non-finite endpoints. Check the model with `dsrf sample --steps 20`.")
        scored = [entrant for entrant in race.entrants if math.isfinite(entrant.value)]
        ranked = sorted(scored, key=lambda entrant: (-entrant.rows, entrant.value))
        return {
            "metric": self._scorer.primary,
            "trials": [asdict(_trial(entrant, entrant not in finalists, entrant is choice)) for entrant in ranked],
            "choice": choice.method.table(),
            "untried": [method.label for method in race.untried],
        }

    def _extend(self, entrant: Entrant, rows: int) -> None:
        scorer = self._scorer
        for samples, tally in self._maker(entrant.method).endpoints(range(entrant.rows, rows)):
            entrant.features.append(scorer.embed(samples))
            entrant.passes += tally.passes
            entrant.seconds += tally.seconds
            self._task.advance(tally.passes, entrant.method.label)
        entrant.rows = rows
        features = np.concatenate(entrant.features)
        # A method that loses rows is out: those that are left would no longer line up with the others'.
        intact = len(features) == rows
        entrant.replicates = workers.on_leader(lambda: scorer.replicates(features) if intact else np.array([math.inf]))

    def _serves(self, method: PairMethod) -> bool:
        try:
            self._maker(method)
        except NotSmoothError:
            note("Tuning leaves out gradient-search, which sees nothing in a network with a ReLU.")
            return False
        return True

    def _price(self, method: PairMethod) -> float:
        return workers.on_leader(lambda: self._maker(method).make(range(1)).tally.passes)

    def _timed_budget(self, seconds: float) -> float:
        # Corrections' backward passes and the scoring take about as long again as the forward passes timed here.
        return seconds / 2 / Timer(self._model.device).seconds_per_pass(self._model, self._config.pairs.batch_size)


def _trial(entrant: Entrant, dropped: bool, chosen: bool) -> Trial:
    error, seconds = float(entrant.replicates.std(ddof=1)), entrant.seconds / entrant.rows
    return Trial(entrant.method.label, entrant.value, error, entrant.cost, seconds, entrant.rows, dropped, chosen)
