"""The arms of a study: plain pairs, the correction at each strength, and controls that cost no more than it does."""

import math
from dataclasses import dataclass

from dsrf.models.model import Model
from dsrf.ode import RK45, Correction, Euler, Jitter, Midpoint, Project, Scale, Solver
from dsrf.ode.smoothness import NotSmoothError
from dsrf.pipeline.job import Job
from dsrf.pipeline.stages.pairs import MakePairs
from dsrf.pipeline.tuning import grid
from dsrf.pipeline.tuning.grid import PairMethod
from dsrf.planning.recipe import Step
from dsrf.planning.study_settings import StudySettings
from dsrf.progress import note
from dsrf.report.study import Role
from dsrf.settings import to_table

_FLAGS = ("steps", "rtol", "atol", "delta", "alpha", "t_stop", "candidates", "probes", "budget", "objective", "ranking")


@dataclass(frozen=True)
class Family:
    """Pair methods that differ in their strength alone. One without a correction has the single strength None."""

    name: str
    role: Role
    methods: dict[float | None, PairMethod]
    against: str
    """The name of the plain family that it is compared with."""


def families(job: Job, study: StudySettings, model: Model) -> list[Family]:
    """The first is the plain form of the first solver, which the verdict compares with."""
    own = job.config().pairs.solver
    solvers: dict[str, Solver] = {"euler": own if isinstance(own, Euler) else Euler()}
    solvers["rk45"] = own if isinstance(own, RK45) else RK45()
    hosts = [solvers[name] for name in dict.fromkeys(study.solvers)]
    first, euler = PairMethod(hosts[0]).label, solvers["euler"]
    assert isinstance(euler, Euler)

    def plain(solver: Solver, role: Role) -> Family:
        return Family(PairMethod(solver).label, role, {None: PairMethod(solver)}, first)

    def swept(kind: str, role: Role, solver: Solver, at: dict[float, Correction]) -> Family:
        host = PairMethod(solver).label
        return Family(f"{host} {kind}", role, {one: PairMethod(solver, at[one]) for one in sorted(at)}, host)

    corrections = _corrections(job, study, model)
    examples = [next(iter(at.values())) for at in corrections.values()]
    cost = min(_passes(job, model, PairMethod(euler, one)) for one in examples)
    t_stop = examples[0].t_stop
    found = [
        *(plain(solver, "plain") for solver in (*hosts, *solvers.values())),
        *(swept(kind, "correction", host, at) for host in hosts for kind, at in corrections.items()),
        swept("jitter", "control", hosts[0], {delta: Jitter(delta, t_stop) for delta in study.deltas}),
        swept("scale", "control", hosts[0], {delta: Scale(delta, t_stop) for delta in study.deltas}),
        plain(Midpoint(math.ceil(euler.steps / 2)), "control"),
        *[plain(Euler(cost), "control")] * (cost > euler.steps),
    ]
    return list({family.name: family for family in found}.values())


def flags(job: Job, method: PairMethod) -> str:
    """What makes `dsrf gen-pairs` use `method` in this run, whatever the run's own solver and correction are."""
    chosen = {"solver": method.solver, "correction": method.correction}
    names = {f"pairs.{key}": one.name if one else "none" for key, one in chosen.items()}
    default, words = job.plan.config_for(None, [names]).pairs, []
    for key, one in chosen.items():
        words.append(f"--{key} {names[f'pairs.{key}']}")
        for field, value in to_table(one).items() if one else ():
            if field in ("steps", "delta", "alpha") or value != getattr(getattr(default, key), field):
                text = str(value).lower()
                flag = f"--{field.replace('_', '-')} {text}"
                words.append(flag if field in _FLAGS else f"--set pairs.{key}.{field}={text}")
    return " ".join(words)


def _corrections(job: Job, study: StudySettings, model: Model) -> dict[str, dict[float, Correction]]:
    """Each kind at each strength. Their other settings are the run's, even if its recipe has switched them off."""
    own = job.config().pairs.correction or job.plan.config_for(None, [{"pairs.correction": "auto"}]).pairs.correction
    assert own is not None
    found: dict[str, dict[float, Correction]] = {}
    for kind in study.corrections or (("project",) if isinstance(own, Project) else ("search", "gradient-search")):
        strengths = study.alphas if kind == "project" else study.deltas
        at = {strength: grid.correction_of(kind, strength, own.t_stop, own) for strength in strengths}
        try:
            _stage(job, PairMethod(Euler(), at[strengths[0]])).check(model)
            found[kind] = at
        except NotSmoothError:
            if study.corrections:
                raise
            note("The study leaves out gradient ranking, which sees nothing in a network with a ReLU.")
    return found


def _passes(job: Job, model: Model, method: PairMethod) -> int:
    stage = _stage(job, method)
    return stage.maker(model, stage.config.pairs).make(range(1)).tally.passes


def _stage(job: Job, method: PairMethod) -> MakePairs:
    return MakePairs(job.changed({"pairs": method.table()}), Step("pairs", "trial"))
