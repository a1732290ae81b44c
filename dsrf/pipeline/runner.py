"""Doing a job's steps. All of them are checked against the run's stored work before the first begins."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext, suppress

from dsrf import workers
from dsrf.errors import InputError
from dsrf.models.files import read_spec
from dsrf.models.model import Model
from dsrf.pipeline.job import Job
from dsrf.pipeline.run_folder import Run
from dsrf.pipeline.stages import Stage, stage_of
from dsrf.pipeline.stored_plan import adopting, read_plan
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
    _refuse_conflicts(job, steps)
    is_whole = tuple(steps) == job.plan.steps
    earlier = workers.on_leader(lambda: read_plan(run)) if is_whole else None
    with adopting(run, job.plan) if adopt else nullcontext():
        if earlier:
            _drop(run, _made_by(job, earlier.steps) - _made_by(job, steps), "the plan has changed")
        for step in steps:
            stage = stage_of(job, step)
            if stage.makes and stage.differs():
                _drop(run, _built_on(stage), f"{stage.makes}/{step.name} changes", stage.overwrites)
                ledger.remove([(stage.makes, step.name)], stage.overwrites)
            results.append(stage.run())
            if stage.makes:
                ledger.add(stage.makes, step.name, step.arm, last=is_whole and step.name == steps[-1].model)
    return results


def _refuse_conflicts(job: Job, steps: Sequence[Step]) -> None:
    changing: set[tuple[str, str | None]] = set()
    for stage in (stage for step in steps if (stage := stage_of(job, step)).makes):
        step, stored = stage.step, stage.stored()
        if needed := changing & {("models", step.model), ("pairs", step.pairs)}:
            if stored and not stage.overwrites:
                refuse_changes(stored, [f"it is not built on the {name} that this command makes" for _, name in needed])
        elif not (stage.differs() if stored else step.name not in job.run.ledger.arms(stage.makes)):
            continue  # It is finished, or it resumes or is repaired to the same bits.
        changing.add((stage.makes, step.name))


def _drop(run: Run, artifacts: Iterable[Artifact], why: str, outdated: bool = False) -> None:
    if listed := workers.on_leader(lambda: sorted(one for one in artifacts if one[1] in run.ledger.arms(one[0]))):
        note(f"Since {why}, the run no longer lists {', '.join(map('/'.join, listed))}. The files stay.")
        run.ledger.remove(listed, outdated)


def _made_by(job: Job, steps: Sequence[Step]) -> set[Artifact]:
    return {(stage.makes, step.name) for step in steps if (stage := stage_of(job, step)).makes}


def _built_on(stage: Stage) -> set[Artifact]:
    """All that descends from the stage's stored result."""
    run, step = stage.job.run, stage.step
    found, marks = (
        set[Artifact](),
        list[object](),
    )  # A lineage names a model by its checksum, and pairs by their identity.
    with suppress(InputError):  # Nothing is known of a damaged file.
        if stage.makes == "models":
            marks.append(read_spec(run.model_path(step.name))[1])
        else:
            marks.append(Coupling.open(run.pairs_path(step.name)).identity)
    for name, arm in run.ledger.arms("models").items():
        with suppress(InputError):
            spec, checksum = read_spec(run.model_path(name))
            uses = (record.get(key) for record in spec.lineage for key in ("parent", "pairs", "teacher"))
            if step.arm in (None, arm) and any(use in marks for use in uses):
                found.add(("models", name))
                marks.append(checksum)
    for name in run.ledger.arms("pairs"):
        with suppress(InputError):
            if Coupling.open(run.pairs_path(name)).origin["model"] in marks:
                found.add(("pairs", name))
    return found
