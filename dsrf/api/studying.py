"""The paper's question for one model: does the correction give a better one-step generator?"""

import shlex
import shutil
from pathlib import Path
from typing import Any

from dsrf import workers
from dsrf.models.model import Model
from dsrf.pipeline.job import Job
from dsrf.pipeline.results import Results
from dsrf.pipeline.run_folder import Run
from dsrf.pipeline.runner import check_steps
from dsrf.pipeline.study.arms import families, flags
from dsrf.pipeline.study.judge import Judge
from dsrf.pipeline.study.sizing import sizes
from dsrf.pipeline.study.trial import Trial
from dsrf.pipeline.tuning.grid import PairMethod
from dsrf.planning.layers import Changes
from dsrf.planning.recipe import BASE
from dsrf.planning.study_settings import StudySettings
from dsrf.progress import Task, only_warnings
from dsrf.report.study import Study, StudyArm, save_study
from dsrf.report.wording import badness
from dsrf.settings import Record, differences, parse, to_record
from dsrf.store.conflicts import refuse_changes
from dsrf.store.locks import sole_writer

# Refinement, real pairs and a chosen solver would each hide what the arms' own pairs are worth.
_ALIKE = {"refine": None, "tune.enabled": False, "pairs.tolerance": None, "pairs.real": 0, "pairs.segments": 1}


def study(
    run: Run, model: str | Path = BASE, settings: Changes | None = None, out: str | Path | None = None, **options: Any
) -> Study:
    """Retrain `model` on plain, corrected and control pairs, and say which give the best samples in one step.

    A pilot seed tries each strength, and is scored on validation rows. The best strength of each arm is then retrained
    with fresh seeds, and scored on the other held-out rows. All arms share each seed's noises and batches.

    Args:
        run: The run that has the model and its data. Its own work stays as it is.
        model: The base model's name or file.
        settings: Changes to how every arm is retrained and scored, such as `{"reflow.rounds": 2}`.
        out: The study's folder, by default `study` in the run's. The same call resumes it.
        **options: `minutes`, `seeds`, `corrections`, `solvers`, `deltas`, `alphas` and `features`, as the flags of
            `dsrf study` describe them.
    """
    design, base = parse(StudySettings, options, "the study"), run.load(path := run.find_model(model))
    base.require_velocity()
    job, folder = _job(run, base, settings), Path(out) if out else run.folder / "study"
    arms = families(job, design, base)
    for is_pilot in (True, False):
        Judge(job, design.features, is_pilot).check(base)

    def trial(method: PairMethod, seed: int = 0) -> Trial:
        return Trial(job, path, folder, method, seed)

    plain = trial(arms[0].methods[None])
    check_steps(plain.job, plain.steps, base)
    with sole_writer(folder):
        counts = _stored_sizes(job, base, design, folder).get(
            _request(job, base, design), lambda: sizes(arms, trial, Judge(job, design.features, False), base, design)
        )
        job = job.changed(counts)
        pilot, judge = (Judge(job, design.features, is_pilot) for is_pilot in (True, False))
        results = []
        with Task("Study", sum(len(family.methods) + design.seeds for family in arms), "retrainings") as task:

            def measured(one: Trial, judge: Judge) -> Record:
                with only_warnings():
                    result = one.measure(judge)
                task.advance(detail=one.method.label)
                return result

            for family in arms:
                sweep = {key: measured(trial(method), pilot)["scores"] for key, method in family.methods.items()}
                metric = next(iter(next(iter(sweep.values()))))
                strength = min(sweep, key=lambda key: badness(metric, sweep[key][metric]))
                method = family.methods[strength]
                seeds = [measured(trial(method, seed), judge) for seed in range(1, design.seeds + 1)]
                command = _command(job, model, method)
                results.append(StudyArm.of(family.name, family.role, family.against, strength, sweep, seeds, command))
        result = Study(tuple(results), folder)
        workers.on_leader(lambda: save_study(result))
    return result


def _job(run: Run, base: Model, settings: Changes | None) -> Job:
    """Every arm has a round of reflow at least, since the paper's claim is about the model after one."""
    job = Job.within(run, base.spec, _ALIKE, settings)
    config = job.config()
    alike = _ALIKE | {"reflow.rounds": max(1, config.reflow.rounds)} | ({"distill.steps": 1} if config.distill else {})
    return job.changed(alike)


def _request(job: Job, base: Model, design: StudySettings) -> Record:
    """All that the arms share. More seeds, strengths or feature networks extend a study, and keep its counts."""
    config = to_record(job.config())
    shared: Record = {key: config[key] for key in ("seed", "pairs", "reflow", "distill", "student") if key in config}
    return {"model": base.sha256, "minutes": design.minutes, **shared}


def _stored_sizes(job: Job, base: Model, design: StudySettings, folder: Path) -> Results:
    results = Results(job.run.at(folder), "", "sizes")

    def clear_if_changed() -> None:
        stored = results.stored()
        if changes := list(differences(stored["key"], _request(job, base, design))) if stored else []:
            refuse_changes(folder, [] if job.run.overwrite else changes, "another folder (--out)")
            for earlier in [*folder.glob("pilot"), *folder.glob("seed-*")]:
                shutil.rmtree(earlier)

    workers.on_leader(clear_if_changed)
    return results


def _command(job: Job, model: str | Path, method: PairMethod) -> str:
    folder, pairs = job.run.folder, job.run.pairs_path(method.slug)
    places = shlex.join(["--model", str(model), "--run", str(folder), "--out", str(pairs)])
    return f"dsrf gen-pairs {flags(job, method)} {places}"
