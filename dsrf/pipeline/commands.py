"""The public functions that make models and pairs, one for each command.

`settings` holds changes by their dotted keys, as `--set` does: `{"train.iters": 1000}`.
"""

import dataclasses
from pathlib import Path

from dsrf import workers
from dsrf.errors import InputError
from dsrf.models.files import read_spec
from dsrf.pairs.settings import PairSettings
from dsrf.pipeline import stages
from dsrf.pipeline.config import Config
from dsrf.pipeline.datasets import NOTHING_TO_TRAIN, Split, base_spec
from dsrf.pipeline.resolve import Changes, resolve
from dsrf.pipeline.run import Run
from dsrf.pipeline.tuning.grid import Generator
from dsrf.pipeline.tuning.tuner import require_tuning
from dsrf.progress import note, warn
from dsrf.settings import parse
from dsrf.store.couplings import Coupling
from dsrf.store.locks import sole_writer


def train(run: Run, preset: str | Path | None = None, settings: Changes | None = None) -> Path:
    """Train the base model from a preset's name or a TOML file, and return its file.

    With neither a preset nor data, a run that has settings already goes on with them.
    """
    settings = settings or {}
    config, data = resolve(run.settings_source(preset, settings), settings, run.device, default_recipe="paper")
    if data is None:
        raise InputError(NOTHING_TO_TRAIN)
    training = Split.of(data, config).training
    base_spec(training, config)
    with sole_writer(run.folder), run.adopting(config):
        return stages.train_base(run, config, training)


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
    config = run.config(changes, parent.shape, arm)
    note(f"Making {config.pairs.count:,} pairs by {Generator(config.pairs.solver, config.pairs.correction).label}.")
    folder = run.pairs_path(stages.round_name(parent, arm)) if out is None else Path(out)
    return stages.make_pairs(run, config, parent, folder, arm).folder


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
    config = run.config({"distill": {}, **(settings or {})} if distill else settings, spec.space.shape, arm)
    coupling = _verified(run, config, coupling, maker)
    if distill and config.distill:
        return stages.retrain(run, config, config.distill, parent, coupling, name or stages.distilled_name(arm), arm)
    return stages.retrain(run, config, config.reflow, parent, coupling, name or folder.absolute().name, arm)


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
    table |= {name: coupling.origin[name] for name in names if name in coupling.origin}
    config = dataclasses.replace(config, pairs=parse(PairSettings, table), seed=coupling.origin["seed"])
    return stages.make_pairs(run, config, run.load(maker), coupling.folder, run.arm_of(coupling.folder))
