"""Doing a job's steps. All of them are checked against the run's stored work before the first begins."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext, suppress

from dsrf import workers
from dsrf.data.summary import summary
from dsrf.errors import InputError
from dsrf.models.files import read_spec
from dsrf.models.model import Model
from dsrf.pipeline.job import Job
from dsrf.pipeline.run_folder import Run
from dsrf.pipeline.stages import Stage, stage_of
from dsrf.pipeline.stored_plan import adopting, read_plan
from dsrf.planning.config import BASE_MODEL
from dsrf.planning.plan import Plan
from dsrf.planning.recipe import Step
from dsrf.progress import note
from dsrf.store.conflicts import refuse_changes
from dsrf.store.couplings import Coupling

Artifact = tuple[str, str]
"""Its kind, "models" or "pairs", and its name."""


def check_steps(job: Job, steps: Sequence[Step], model: Model) -> None:
    """Meet now the refusals that would otherwise come after hours. `model` stands in for each step's own."""
    for step in steps:
        stage_of(job, step).check(model)


def run_steps(job: Job, steps: Sequence[Step], adopt: bool = False) -> list[object]:
    """Do what is not done yet, and return each step's result. With `adopt`, the job's plan becomes the run's."""
    run, ledger, results = job.run, job.run.ledger, []
    is_whole = tuple(steps) == job.plan.steps
    earlier = workers.on_leader(lambda: read_plan(run)) if is_whole else None
    refuse_conflicts(job, steps, earlier)
    if adopt and job.opened and not job.opened.training.toy:
        note(summary(job.opened.training, len(job.opened.held_out or ())))
    with adopting(run, job.plan) if adopt else nullcontext():
        if earlier:
            _drop(run, _made_by(job, earlier.steps) - _made_by(job, steps), "the plan has changed")
        for step in steps:
            stage = stage_of(job, step)
            if stage.makes and stage.differs():
                _drop(
                    run,
                    _built_on(run, (stage.makes, step.name)),
                    f"{stage.makes}/{step.name} changes",
                    stage.overwrites,
                )
                ledger.remove([(stage.makes, step.name)], stage.overwrites)
            results.append(stage.run())
            if stage.makes:
                ledger.add(stage.makes, step.name, step.arm, last=is_whole and step.name == steps[-1].model)
    return results


def refuse_conflicts(job: Job, steps: Sequence[Step], earlier: Plan | None) -> None:
    """Refuse if a step would replace stored work, or change what such work is built on. Nothing is written."""
    changing: set[tuple[str, str | None]] = set()
    for stage in (stage for step in steps if (stage := stage_of(job, step)).makes):
        step, stored = stage.step, stage.stored()
        if needed := changing & {("models", step.model), ("pairs", step.pairs)}:
            if stored and not stage.overwrites:
                refuse_changes(stored, [f"it is not built on the {name} that this command makes" for _, name in needed])
        elif not (stage.differs() if stored else _is_new(stage, earlier)):
            continue  # It is finished, or it resumes or is made again to the same bits.
        changing.add((stage.makes, step.name))


def _is_new(stage: Stage, earlier: Plan | None) -> bool:
    """Work that is listed but gone comes back as it was, if its settings are those of the earlier plan."""
    if earlier is None or stage.step.name not in stage.job.run.ledger.arms(stage.makes):
        return True
    old, new = (plan.config_for(stage.step.arm) for plan in (earlier, stage.job.plan))
    return any(getattr(old, key, None) != getattr(new, key, None) for key in {stage.kind, "student", *BASE_MODEL})


def _drop(run: Run, artifacts: Iterable[Artifact], why: str, outdated: bool = False) -> None:
    if listed := workers.on_leader(lambda: sorted(one for one in artifacts if one[1] in run.ledger.arms(one[0]))):
        note(f"Since {why}, the run no longer lists {', '.join(map('/'.join, listed))}. The files stay.")
        run.ledger.remove(listed, outdated)


def _made_by(job: Job, steps: Sequence[Step]) -> set[Artifact]:
    return {(stage.makes, step.name) for step in steps if (stage := stage_of(job, step)).makes}


def _built_on(run: Run, changed: Artifact) -> set[Artifact]:
    """All that descends from `changed`, but for what has an equal copy of its source in its own arm."""
    # A lineage names a model by its checksum, and pairs by their identity.
    marks, needs, arms = dict[Artifact, object](), dict[Artifact, list[object]](), dict[Artifact, str | None]()
    for kind in ("models", "pairs"):
        for name, arm in run.ledger.arms(kind).items():
            with suppress(InputError):  # Nothing is known of a damaged file.
                if kind == "models":
                    spec, mark = read_spec(run.model_path(name))
                    uses = [record.get(key) for record in spec.lineage for key in ("parent", "pairs", "teacher")]
                    marks[kind, name], needs[kind, name] = mark, uses
                else:
                    coupling = Coupling.open(run.pairs_path(name))
                    marks[kind, name], needs[kind, name] = coupling.identity, [coupling.origin["model"]]
                arms[kind, name] = arm
    lost = [changed] if changed in marks else []
    for source in lost:  # It grows as it is read.
        copied_in = {arms[other] for other, mark in marks.items() if mark == marks[source] and other not in lost}
        lost += [one for one in needs if marks[source] in needs[one] and arms[one] not in copied_in and one not in lost]
    return set(lost[1:])
