"""The public functions that do one stage each.

`settings` holds changes by their dotted keys, as `--set` does: `{"train.iters": 1000}`.
"""

import dataclasses
from pathlib import Path

from dsrf import workers
from dsrf.errors import InputError
from dsrf.models.files import read_spec
from dsrf.models.spaces import Space
from dsrf.pairs.settings import PairSettings
from dsrf.pipeline.datasets import NOTHING_TO_TRAIN, Split, base_spec, open_split
from dsrf.pipeline.evaluator import Evaluator
from dsrf.pipeline.run_folder import Run
from dsrf.pipeline.stages import Context, Distill, MakePairs, Refine, Reflow, Train
from dsrf.pipeline.tuning.grid import PairMethod
from dsrf.pipeline.tuning.tuner import require_tuning
from dsrf.planning import Changes, Config
from dsrf.planning.resolve import adjust, with_stage
from dsrf.progress import note, warn
from dsrf.settings import from_record
from dsrf.store.couplings import Coupling
from dsrf.store.locks import sole_writer


def train(run: Run, preset: str | Path | None = None, settings: Changes | None = None) -> Path:
    """Train the base model from a preset's name or a TOML file, and return its file.

    With neither a preset nor data, a run that has settings already goes on with them.
    """
    config, data = run.resolve(preset, settings or {}, "paper")
    if data is None:
        raise InputError(NOTHING_TO_TRAIN)
    split = Split.of(data, config)
    base_spec(split.training, config)
    context = Context(run, config, Evaluator(run, config, split))
    with sole_writer(run.folder), run.adopting(config):
        Train(context).run()
    return context.models[-1]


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
    parent = run.load(path)
    changes = dict(settings or {})
    if tuned:
        choice = require_tuning(run, path.stem, parent.sha256).choice
        note(f"Using tuning's choice: {choice.label}.")
        changes = {"pairs": choice.table(), **changes}
    arm = run.arm_of(path)
    config = run.config(changes, parent.spec.space, arm)
    note(f"Making {config.pairs.count:,} pairs by {PairMethod(config.pairs.solver, config.pairs.correction).label}.")
    return _make_pairs(run, config, path, parent.spec.space, arm, None if out is None else Path(out)).folder


def reflow(
    run: Run,
    pairs: str | Path | None = None,
    model: str | Path | None = None,
    settings: Changes | None = None,
    name: str | None = None,
    distill: bool = False,
) -> Path:
    """Retrain on a coupling, by default the run's newest, and return the new model's file.

    Training starts from `model`, by default the one that made the pairs. With `distill` it fits a fixed step count,
    and starts by default from the model that was reflowed on those pairs.
    """
    folder = run.find_pairs(pairs)
    coupling = Coupling.open(folder)
    if coupling.missing():
        raise InputError(
            f"{folder} holds {coupling.done:,} of its {coupling.count:,} rows. Run `dsrf gen-pairs` again to finish it."
        )
    maker = run.model_with(coupling.origin["model"])
    parent = _parent(run, coupling, maker, model, distill)
    spec = read_spec(parent)[0]
    arm = run.arm_of(folder)
    config = run.config({"distill": {}, **(settings or {})} if distill else settings, spec.space, arm)
    context = Context(run, config, Evaluator(run, config, None), arm, [parent], _verified(run, config, coupling, maker))
    (Distill if distill and config.distill else Reflow)(context, name).run()
    return context.models[-1]


def refine(run: Run, model: str | Path | None = None, settings: Changes | None = None, name: str | None = None) -> Path:
    """Match `model`, by default the run's newest that is not refined, to the run's data. Returns the new model's file.

    A run without data matches the base model's own samples, which its first pairs hold.
    """
    parent = run.find_model(model or _newest_unrefined(run))
    flow, arm = run.load(parent), run.arm_of(parent)
    space = flow.spec.space
    config = adjust(
        with_stage(run.config(None, space, arm), "refine", space), run.with_saved_frame(settings or {}), space.shape
    )
    if config.refine is None:
        raise InputError("refine=none leaves this command nothing to do. Leave that setting out.")
    if not flow.spec.distilled_steps and not flow.reflow_rounds:
        warn(f"{parent.stem} is not a one-step model yet, and will refine poorly. Run `dsrf reflow --distill` first.")
    context = Context(run, config, Evaluator(run, config, open_split(config, space)), arm, [parent])
    stage = Refine(context, name)
    stage.check(flow)
    stage.run()
    return context.models[-1]


def _newest_unrefined(run: Run) -> str | None:
    for entry in reversed(run.entries("models")):
        if entry.arm is None and read_spec(run.model_path(entry.name))[0].lineage[-1]["stage"] != Refine.kind:
            note(f"Refinement starts from {entry.name}.")
            return entry.name
    return None


def _make_pairs(run: Run, config: Config, model: Path, space: Space, arm: str | None, folder: Path | None) -> Coupling:
    split = open_split(config, space) if config.pairs.real or read_spec(model)[0].condition else None
    context = Context(run, config, Evaluator(run, config, split), arm, [model])
    MakePairs(context, folder).run()
    assert context.coupling is not None
    return context.coupling


def _parent(run: Run, coupling: Coupling, maker: Path | None, model: str | Path | None, distill: bool) -> Path:
    if model is None and distill and run.model_path(coupling.folder.name).exists():
        model = coupling.folder.name
    parent = maker if model is None and maker else run.find_model(model, velocity=True)
    spec, _ = read_spec(parent)
    if list(spec.space.shape) != coupling.origin["shape"] or list(spec.classes) != coupling.origin["classes"]:
        raise InputError(
            f"The pairs in {coupling.folder} have shape {tuple(coupling.origin['shape'])} and "
            f"{len(coupling.origin['classes'])} classes, but {parent} has shape {spec.space.shape} and "
            f"{len(spec.classes)} classes. Give the --model that made them, or run `dsrf gen-pairs` with this one."
        )
    if maker and read_spec(maker)[0].condition != spec.condition:
        raise InputError(f"{parent} takes another condition than the pairs have. Give the --model that made them.")
    if maker is None and read_spec(parent)[1] != coupling.origin["model"]:
        warn(f"The pairs in {coupling.folder} were made by another model than {parent.stem}.")
    note(f"Training starts from {parent.stem}.")
    return parent


def _verified(run: Run, config: Config, coupling: Coupling, maker: Path | None) -> Coupling:
    """`coupling` with every shard sound. Damaged ones are made again if the run has the model that made them."""
    reasons = workers.on_leader(lambda: [error.finding for error in coupling.damage().values()])
    if not reasons:
        return coupling
    if maker is None:
        raise InputError(f"{reasons[0]} Run the `dsrf gen-pairs` that made {coupling.folder} again to remake it.")
    names = [field.name for field in dataclasses.fields(PairSettings)]
    table = {"count": coupling.count, "batch_size": config.pairs.batch_size}
    table |= {name: value for name, value in coupling.request.items() if name in names}
    config = dataclasses.replace(config, pairs=from_record(PairSettings, table), seed=coupling.origin["seed"])
    return _make_pairs(run, config, maker, read_spec(maker)[0].space, run.arm_of(coupling.folder), coupling.folder)
