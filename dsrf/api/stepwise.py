"""The public functions that do one stage each. But for `train`, they leave the run's plan as it is.

`settings` holds changes by their dotted keys, as `--set` does: `{"train.iters": 1000}`.
"""

import dataclasses
from pathlib import Path
from typing import cast

from dsrf import workers
from dsrf.compat.settings import distill_like_reflow
from dsrf.errors import InputError
from dsrf.models.files import read_spec
from dsrf.models.model import Model
from dsrf.pairs.settings import PairSettings
from dsrf.pipeline.job import Job
from dsrf.pipeline.run_folder import Run
from dsrf.pipeline.runner import check_steps, run_steps
from dsrf.pipeline.stored_plan import read_plan
from dsrf.pipeline.tuning.grid import PairMethod
from dsrf.pipeline.tuning.tuner import require_tuning
from dsrf.planning.config import BASE_MODEL, sections
from dsrf.planning.layers import Changes
from dsrf.planning.recipe import BASE, Step, finished_name, round_name
from dsrf.progress import note, warn
from dsrf.settings import from_record, to_table
from dsrf.store.couplings import Coupling


def train(run: Run, preset: str | Path | None = None, settings: Changes | None = None) -> Path:
    """Train the base model from a preset's name or a TOML file, and return its file.

    With neither a preset nor data, a run that has settings already goes on with them.
    """
    if (plan := read_plan(run)) and plan.imported and preset is None and "data.path" not in (settings or {}):
        raise InputError("This run's base model was brought in, so none can be trained. Go on with `dsrf gen-pairs`.")
    job = Job.planned(run, preset, settings, kept=sections() - BASE_MODEL)
    return _do(job, Step("train", BASE), job.stand_in(), adopt=True)


def generate_pairs(
    run: Run,
    model: str | Path | None = None,
    settings: Changes | None = None,
    out: str | Path | None = None,
    tuned: bool = False,
) -> Path:
    """Make a coupling from `model`, by default the run's newest, and return its folder.

    With `tuned`, the solver and the correction are those that `tune` chose for that model.
    """
    path = run.find_model(model, velocity=True)
    parent, arm, choice = run.load(path), run.arm_of(path), None
    if tuned:
        choice = require_tuning(run, path.stem, parent.sha256).choice
        note(f"Using tuning's choice: {choice.label}.")
    job = Job.within(run, parent.spec, {"pairs": choice.table()} if choice else None, settings)
    pairs = job.config(arm).pairs
    if not pairs.tolerance or pairs.correction or job.names("pairs.solver", arm):
        note(f"Making {pairs.count:,} pairs by {PairMethod.of(pairs).label}.")
    name = round_name(parent.spec.reflow_rounds, arm) if out is None else run.pairs_name(Path(out))
    folder = _do(job, Step("pairs", name, str(path), arm=arm), parent)
    return folder if out is None else Path(out)


def reflow(
    run: Run,
    pairs: str | Path | None = None,
    model: str | Path | None = None,
    settings: Changes | None = None,
    name: str | None = None,
    distill: bool = False,
) -> Path:
    """Retrain on a coupling, by default the run's newest, and return the new model's file.

    Training starts from `model`, by default the one that made the pairs. With `distill`, this is `dsrf.distill`.
    """
    if distill and (settings or {}).get("distill", {}) not in (None, "none"):
        return _retrain("distill", run, pairs, model, distill_like_reflow(settings or {}), name)
    return _retrain("reflow", run, pairs, model, settings, name)


def distill(
    run: Run,
    pairs: str | Path | None = None,
    model: str | Path | None = None,
    settings: Changes | None = None,
    name: str | None = None,
) -> Path:
    """Fit a coupling, by default the run's newest, at a fixed step count, and return the new model's file.

    Training starts from `model`, by default the one that was reflowed on those pairs, or else the one that made them.
    """
    return _retrain("distill", run, pairs, model, settings, name)


def refine(run: Run, model: str | Path | None = None, settings: Changes | None = None, name: str | None = None) -> Path:
    """Match `model`, by default the run's newest that is not refined, to the run's data. Returns the new model's file.

    A run without data matches the base model's own samples, which its first pairs hold.
    """
    path = run.find_model(model or _newest_unrefined(run))
    parent, arm = run.load(path), run.arm_of(path)
    if not parent.spec.distilled_steps and not parent.spec.reflow_rounds:
        warn(f"{path.stem} is not a one-step model yet, and will refine poorly. Run `dsrf distill` first.")
    job = Job.within(run, parent.spec, {"refine": {}}, settings)
    return _do(job, Step("refine", name or finished_name("refine", arm), str(path), arm=arm), parent)


def _do(job: Job, step: Step, model: Model, adopt: bool = False) -> Path:
    check_steps(job, [step], model)
    job.warn_of_changed_data()
    return cast(Path, run_steps(job, [step], adopt)[0])


def _retrain(
    stage: str, run: Run, pairs: str | Path | None, model: str | Path | None, settings: Changes | None, name: str | None
) -> Path:
    coupling = Coupling.open(folder := run.find_pairs(pairs))
    if coupling.missing():
        raise InputError(
            f"{folder} holds {coupling.done:,} of its {coupling.count:,} rows. Run `dsrf gen-pairs` again to finish it."
        )
    maker, arm, own_name = run.model_with(coupling.origin["model"]), run.arm_of(folder), folder.absolute().name
    if model is None and stage == "distill" and own_name in run.ledger.arms("models"):
        model = own_name
    path = maker if model is None and maker else run.find_model(model, velocity=True)
    parent = _fitting_parent(run, path, coupling, maker)
    job = Job.within(run, parent.spec, {stage: {}}, settings)
    _repair(job, coupling, maker)
    name = name or (finished_name(stage, arm) if stage == "distill" else own_name)
    return _do(job, Step(stage, name, str(path), run.pairs_name(folder), arm), parent)


def _newest_unrefined(run: Run) -> str | None:
    for name in reversed(run.ledger.main_line("models")):
        if read_spec(run.model_path(name))[0].lineage[-1]["stage"] != "refine":
            note(f"Refinement starts from {name}.")
            return name
    return None


def _fitting_parent(run: Run, path: Path, coupling: Coupling, maker: Path | None) -> Model:
    spec, origin = (parent := run.load(path)).spec, coupling.origin
    if list(spec.space.shape) != origin["shape"] or list(spec.classes) != origin["classes"]:
        raise InputError(
            f"The pairs in {coupling.folder} have shape {tuple(origin['shape'])} and {len(origin['classes'])} classes, "
            f"but {path} has shape {spec.space.shape} and {len(spec.classes)} classes. "
            "Give the --model that made them, or run `dsrf gen-pairs` with this one."
        )
    if maker and [one.codec for one in read_spec(maker)[0].inputs] != [one.codec for one in spec.inputs]:
        raise InputError(f"{path} takes another condition than the pairs have. Give the --model that made them.")
    if maker is None and parent.sha256 != origin["model"]:
        warn(f"The pairs in {coupling.folder} were made by another model than {path.stem}.")
    note(f"Training starts from {path.stem}.")
    return parent


def _repair(job: Job, coupling: Coupling, maker: Path | None) -> None:
    """Make damaged shards again, if the run has the model that made them."""
    if not (reasons := workers.on_leader(lambda: [error.finding for error in coupling.damage().values()])):
        return
    if maker is None:
        raise InputError(f"{reasons[0]} Run the `dsrf gen-pairs` that made {coupling.folder} again to remake it.")
    table = {"count": coupling.count, "batch_size": job.config().pairs.batch_size, **coupling.request}
    pairs = from_record(
        PairSettings, {one.name: table[one.name] for one in dataclasses.fields(PairSettings) if one.name in table}
    )
    commands = (*job.commands, {"pairs": to_table(pairs), "seed": coupling.origin["seed"]})
    step = Step("pairs", job.run.pairs_name(coupling.folder), str(maker), arm=job.run.arm_of(coupling.folder))
    run_steps(dataclasses.replace(job, commands=commands), [step])
