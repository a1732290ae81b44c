"""The solver of a run's pairs: measured, and unless the user named it, chosen for its accuracy."""

import dataclasses
from dataclasses import dataclass

from dsrf import workers
from dsrf.data import Dataset
from dsrf.models.model import Model
from dsrf.ode import Solver
from dsrf.pairs.accuracy import SolverCheck
from dsrf.pairs.contexts import contexts_of, has_frozen_encoder
from dsrf.pairs.maker import PairMaker
from dsrf.pairs.settings import PairSettings
from dsrf.pipeline.results import Results
from dsrf.pipeline.run_folder import Run
from dsrf.pipeline.tuning.grid import PairMethod
from dsrf.progress import Task
from dsrf.report.content import PairError
from dsrf.seeds import derive_seed
from dsrf.settings import Record, from_record, to_record, to_table

PASSES_PER_CHECKED_ROW = 120
_PAIRS_PER_CHECKED_ROW, _MIN_ROWS, _MAX_ROWS = 200, 4, 512


@dataclass(frozen=True)
class SolverChoice:
    solver: Solver
    error: float | None
    """None if the flow had no exact solution to compare with."""
    cost_ratio: float
    """Its cost over that of the solver which the run was sized for."""

    @classmethod
    def from_table(cls, table: Record) -> "SolverChoice":
        return cls(from_record(PairMethod, {"solver": table["solver"]}).solver, table["error"], table["cost_ratio"])


def checked_rows(pairs: PairSettings) -> int:
    return min(_MAX_ROWS, max(_MIN_ROWS, pairs.count // _PAIRS_PER_CHECKED_ROW))


def choose_solver(
    results: Results, model: Model, pairs: PairSettings, seed: int, data: Dataset | None, is_kept: bool, store: bool
) -> SolverChoice:
    """The stored choice, or a new one. The count of pairs is no part of its key, so that they can be extended."""
    key = {"model": model.sha256, "seed": seed, "guidance": pairs.guidance, "segments": pairs.segments}
    key |= {"tolerance": pairs.tolerance, "kept": to_record(pairs.solver) if is_kept else None}

    def measure() -> Record:
        return workers.on_leader(lambda: _measured(model, pairs, seed, data, is_kept))

    if store:
        return SolverChoice.from_table(results.get(key, measure))
    stored = workers.on_leader(results.stored)
    return SolverChoice.from_table(stored["value"] if stored and stored["key"] == key else measure())


def stored_pair_error(run: Run, pairs: str) -> PairError | None:
    stored = solver_results(run, pairs).stored()
    if not stored or (choice := SolverChoice.from_table(stored["value"])).error is None:
        return None
    key = stored["key"]
    return PairError(pairs, PairMethod(choice.solver).label, choice.error, key["tolerance"], bool(key["kept"]))


def solver_results(run: Run, pairs: str) -> Results:
    return Results(run, "solvers", run.pairs_path(pairs).name)


def _measured(model: Model, pairs: PairSettings, seed: int, data: Dataset | None, is_kept: bool) -> Record:
    contexts = contexts_of(model, data) if data and has_frozen_encoder(model) else None

    def maker(solver: Solver, draw: int) -> PairMaker:
        plain = dataclasses.replace(pairs, solver=solver, correction=None, real=0.0, any_class=0.0)
        task.advance()
        return PairMaker(model, plain, seed, data, contexts=contexts, noise_seed=derive_seed(seed, "accuracy", draw))

    assert pairs.tolerance is not None
    with Task("Checking the solver", 3 if is_kept else 15, "solvers") as task:
        check = SolverCheck(maker, checked_rows(pairs), pairs.tolerance)
        if not check.has_reference:
            return {"solver": to_table(pairs.solver), "error": None, "cost_ratio": 1.0}
        planned = check.measure(pairs.solver)
        found = planned if is_kept else check.cheapest()
    return {"solver": to_table(found.solver), "error": found.error, "cost_ratio": found.passes / planned.passes}
