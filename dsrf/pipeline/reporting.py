"""Gathering a run's results for its report."""

import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dsrf import workers
from dsrf.diagnostics.diagnosis import Diagnosis, default_count, diagnose
from dsrf.metrics import novelty
from dsrf.metrics.scores import pick_rows
from dsrf.models.files import read_spec
from dsrf.pipeline.config import Config
from dsrf.pipeline.config_files import config_text
from dsrf.pipeline.resolve import Changes
from dsrf.pipeline.results import Results
from dsrf.pipeline.run import BASE, Run
from dsrf.pipeline.scoring import Judge
from dsrf.pipeline.tuning.tuner import stored_tuning
from dsrf.report.content import Arm, Content, LossCurve, ModelScore, Samples, StageCost
from dsrf.report.page import write_report
from dsrf.report.verdict import verdict
from dsrf.store.couplings import MANIFEST, Coupling
from dsrf.training.log import read_log


@dataclass(frozen=True)
class Report:
    page: Path
    picture: Path
    """Samples of each arm from the same noise."""
    verdict: str
    scores: list[ModelScore]
    model: Path
    """The main line's last model."""
    export: Path | None


def make_report(run: Run, settings: Changes | None = None) -> Report:
    """Write the run's HTML page, scoring whichever of its models have no scores yet."""
    final = run.find_model()
    shape = read_spec(final)[0].space.shape
    models = [run.model_path(entry.name) for entry in run.entries("models")]
    return report_on(run, Judge.of(run, settings, shape), models, final)


def report_on(run: Run, judge: Judge, models: Sequence[Path], final: Path) -> Report:
    scores = [score for path in models for score in judge.scores(path)]

    _ = judge.reference  # Solving a model's own samples takes every rank, so it cannot wait for the leader's part.

    def write() -> Report:
        content = _content(run, judge, models, final, scores)
        page = write_report(content, run.folder / "report")
        export = Path(content.export_path) if content.export_path else None
        return Report(page, page.parent / "figures" / "samples.png", verdict(content), scores, final, export)

    return workers.on_leader(write)


def _content(run: Run, judge: Judge, models: Sequence[Path], final: Path, scores: list[ModelScore]) -> Content:
    config, reference = judge.config, judge.reference
    arms = _arms(run, config.recipe, models)
    shown = min(config.eval.count, 64 if reference.kind == "images" else 5000)
    exported = Results(run, "exports", "generator").stored()
    is_exported = bool(exported and exported["key"]["model"] == read_spec(final)[1] and run.export_path.exists())
    base = run.model_path(BASE)
    tuning = stored_tuning(run, BASE, read_spec(base)[1]) if base.exists() else None
    return Content(
        scores=scores,
        title=f"dsrf: {reference.name}",
        data=_data_phrase(judge),
        columns=reference.columns,
        arms=arms,
        exported=final.stem,
        export_path=str(run.export_path) if is_exported else None,
        reference=judge.kind,
        count=config.eval.count,
        samples=list(_samples(run, judge, arms, shown)),
        reference_rows=reference.take(pick_rows(reference, shown)),
        tuning=tuning.trials if tuning and tuning.metric == scores[0].metric else (),
        losses=[curve for path in models if (curve := _loss_curve(run, path.stem)).steps],
        diagnoses=_diagnoses(run, config, arms) if config.diagnose else {},
        costs=list(_costs(run, models)),
        settings=config_text(config),
        command=f"dsrf run {shlex.quote(str(run.config_path))} --run NEW-FOLDER"
        + (f" --model {shlex.quote(str(base))}" if config.network is None else ""),
        **_generalisation(run, judge, final),
    )


def _arms(run: Run, recipe: str, models: Sequence[Path]) -> list[Arm]:
    grouped: dict[str, list[str]] = {}
    for path in models:
        grouped.setdefault(BASE if path.stem == BASE else run.arm_of(path) or recipe, []).append(path.stem)
    return [Arm(name, names) for name, names in sorted(grouped.items(), key=lambda item: item[0] == recipe)]


def _data_phrase(judge: Judge) -> str:
    if judge.split is None:
        return "no training data"
    data = judge.split.training
    if data.toy:
        return f"the built-in {data.name}"
    size = " x ".join(map(str, data.row_shape)) if data.kind == "images" else f"{data.row_shape[0]} columns"
    return f"{len(data):,} {'images' if data.kind == 'images' else 'rows'} of {size}"


def _samples(run: Run, judge: Judge, arms: list[Arm], count: int) -> Iterator[Samples]:
    for arm in arms:
        model = run.load(arm.models[-1])
        fewest = model.spec.distilled_steps or min(judge.config.eval.nfe)
        for nfe in dict.fromkeys([fewest, max(judge.config.eval.nfe)] if arm.name == BASE else [fewest]):
            yield Samples(arm.models[-1], nfe, model.sample(count, judge.seed, steps=nfe))


def _diagnoses(run: Run, config: Config, arms: list[Arm]) -> dict[str, Diagnosis]:
    """The paper's mechanism table sets the base model beside each arm's first round."""
    models = ((arm.models[0], run.load(arm.models[0])) for arm in arms)
    return {
        name: diagnose(model, config.seed, min(default_count(model.shape), config.eval.count))
        for name, model in models
        if not model.spec.distilled_steps
    }


def _loss_curve(run: Run, name: str) -> LossCurve:
    log = read_log(run.training_path(name))
    return LossCurve(name, [entry["step"] for entry in log], [entry["loss"] for entry in log])


def _generalisation(run: Run, judge: Judge, final: Path) -> dict[str, Any]:
    if judge.split is None or judge.split.held_out is None:
        return {}
    training, held_out = judge.split.training, judge.split.held_out
    rows = training.subset(pick_rows(training, judge.config.eval.count))
    samples: np.ndarray = run.load(final).sample(1000, judge.seed)
    return {
        "novelty": novelty(samples, training, held_out),
        "training_score": judge.scorer.score(map(judge.scorer.embed, rows.batches(1024)))[0],
    }


def _costs(run: Run, models: Sequence[Path]) -> Iterator[StageCost]:
    for path in models:
        name = path.stem
        if (run.pairs_path(name) / MANIFEST).exists():
            yield StageCost(f"pairs {name}", Coupling.open(run.pairs_path(name)).seconds, _size(run.pairs_path(name)))
        if log := read_log(run.training_path(name)):
            yield StageCost(f"training {name}", log[-1]["seconds"], _size(path) + _size(run.training_path(name)))
        if tuned := Results(run, "tuning", name).stored():
            yield StageCost(f"tuning {name}", tuned["seconds"], _size(run.folder / "tuning"))
    scored = [Results(run, "scores", path.stem).stored() for path in models]
    yield StageCost("scores", sum(result["seconds"] for result in scored if result), _size(run.folder / "scores"))
    if exported := Results(run, "exports", "generator").stored():
        yield StageCost("export", exported["value"], _size(run.export_path))


def _size(path: Path) -> int:
    return sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())
