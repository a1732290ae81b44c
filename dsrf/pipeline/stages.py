"""The stages that make models and couplings. Each resumes its own unfinished work and skips what is finished."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

import torch

from dsrf.data import Dataset
from dsrf.devices import seeded
from dsrf.errors import InputError
from dsrf.metrics.features import load_extractor
from dsrf.models.model import Model
from dsrf.pairs.maker import PairMaker
from dsrf.pairs.writer import write_coupling
from dsrf.pipeline.config import Config
from dsrf.pipeline.datasets import base_spec, open_split
from dsrf.pipeline.run import BASE, Run
from dsrf.seeds import derive_seed
from dsrf.settings import Table, to_record
from dsrf.store.couplings import Coupling
from dsrf.store.pair_reader import PairReader
from dsrf.training.batches import Batches, DataBatches, PairBatches
from dsrf.training.loop import Training
from dsrf.training.objective import Objective
from dsrf.training.settings import DistillSettings, ReflowSettings
from dsrf.training.trainer import Trainer


def train_base(run: Run, config: Config, data: Dataset) -> Path:
    spec = base_spec(data, config)
    job = {"stage": "train", "data": data.fingerprint, "network": to_record(spec.network), "seed": config.seed}
    job |= config.train.deciding()
    return _fit(run, config, BASE, None, job, lambda: base_trainer(run, config, data, job))


def base_trainer(run: Run, config: Config, data: Dataset, job: Table) -> Trainer:
    spec = dataclasses.replace(base_spec(data, config), lineage=(job,))
    with seeded(torch.device("cpu"), derive_seed(config.seed, "weights")):
        model = Model(spec).to(run.device)
    batches = DataBatches(data, spec, config.train)
    return Trainer(model, batches, Objective(config.train), config.seed, config.resources.micro_batch)


def pair_maker(config: Config, model: Model) -> PairMaker:
    split = open_split(config, model.shape) if config.pairs.real else None
    return PairMaker(model, config.pairs, config.seed, split.training if split else None)


def make_pairs(
    run: Run, config: Config, model: Model, folder: Path, arm: str | None = None, others: Sequence[Path] = ()
) -> Coupling:
    inside = folder.absolute().parent == run.pairs_path("").absolute()
    name = folder.name if inside else str(folder.absolute())
    maker = pair_maker(config, model)
    coupling, changed = write_coupling(maker, folder, config.resources.save_seconds, run.overwrite, others)
    run.record("pairs", name, arm, changed)
    return coupling


def retrain(
    run: Run,
    config: Config,
    settings: ReflowSettings | DistillSettings,
    parent: Path,
    coupling: Coupling,
    name: str,
    arm: str | None = None,
) -> Path:
    """Reflow or distil the model in `parent` on `coupling`, which the caller has verified."""
    model = run.load(parent)
    model.require_velocity()
    if run.model_path(name).absolute() == parent.absolute() or name == BASE:
        raise InputError(f"The new model would replace {name}, which it depends on. Give it another with --name.")
    stage = "distill" if isinstance(settings, DistillSettings) else "reflow"
    pairs = {**coupling.origin, "count": coupling.count}
    job = {"stage": stage, "parent": model.sha256, "pairs": pairs, "seed": config.seed, **settings.deciding()}
    batches = PairBatches(PairReader(coupling))
    return _fit(run, config, name, arm, job, lambda: retrainer(config, settings, model, batches, job))


def retrainer(
    config: Config, settings: ReflowSettings | DistillSettings, model: Model, batches: Batches, job: Table
) -> Trainer:
    """A trainer that turns `model` itself into the new model."""
    steps, features = None, None
    if isinstance(settings, DistillSettings):
        steps = settings.steps
        if settings.perceptual:
            features = load_extractor(settings.perceptual, size=settings.perceptual_size).to(model.device)
    # Every arm sees the same order and times, so that only what they set out to change differs.
    seed = derive_seed(config.seed, "retrain", len(model.spec.lineage))
    model.spec = dataclasses.replace(model.spec, distilled_steps=steps, lineage=(*model.spec.lineage, job))
    return Trainer(model, batches, Objective(settings, features), seed, config.resources.micro_batch)


def run_arm(run: Run, config: Config, start: Path, arm: str | None = None) -> list[Path]:
    """Every round of one arm, and its distillation. Returns its models, oldest first."""
    models = [start]
    for _ in range(config.reflow.rounds):
        model = run.load(models[-1])
        name = round_name(model, arm)
        others = [run.pairs_path(entry.name) for entry in run.entries("pairs")]
        coupling = make_pairs(run, config, model, run.pairs_path(name), arm, others)
        del model
        models.append(retrain(run, config, config.reflow, models[-1], coupling, name, arm))
    if config.distill:
        models.append(retrain(run, config, config.distill, models[-1], coupling, distilled_name(arm), arm))
    return models[1:]


def round_name(parent: Model, arm: str | None = None) -> str:
    """The name of the pairs that `parent` makes, and of the model that is trained on them."""
    return f"{arm or 'reflow'}-{parent.reflow_rounds + 1}"


def distilled_name(arm: str | None = None) -> str:
    return f"{arm}-distilled" if arm else "distilled"


def _fit(run: Run, config: Config, name: str, arm: str | None, job: Table, make_trainer: Callable[[], Trainer]) -> Path:
    training = Training(run.model_path(name), run.training_path(name), job, config.resources)
    run.record("models", name, arm, changed=training.fit(make_trainer, run.overwrite))
    return training.out
