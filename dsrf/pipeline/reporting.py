"""Gathering a run's results for its report."""

import json
import shlex
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from google.protobuf.message import DecodeError

from dsrf import workers
from dsrf.data import Dataset
from dsrf.diagnostics.diagnosis import Diagnosis, default_count, diagnose
from dsrf.kinds import KINDS
from dsrf.metrics import novelty
from dsrf.metrics.neighbours import nearest_images
from dsrf.metrics.novelty import MAX_LOOKED_UP
from dsrf.metrics.scores import pick_rows
from dsrf.models.files import read_spec
from dsrf.models.model import Model
from dsrf.models.sources import Data
from dsrf.models.spaces import Array, Chunks, Masked
from dsrf.pipeline.evaluator import Evaluator
from dsrf.pipeline.job import Job
from dsrf.pipeline.latency import measure_latency
from dsrf.pipeline.model_choice import stored_choice
from dsrf.pipeline.policy_report import policy_content
from dsrf.pipeline.results import Results
from dsrf.pipeline.run_folder import Run, disk_size
from dsrf.pipeline.solver_choice import stored_pair_error
from dsrf.pipeline.tuning.tuner import stored_tuning
from dsrf.planning.files import config_text
from dsrf.planning.recipe import BASE, STUDENT
from dsrf.progress import Task
from dsrf.report.content import Arm, Choice, Content, Latency, LossCurve, ModelScore, PairError, Samples, StageCost
from dsrf.report.page import write_report
from dsrf.report.summary import summary
from dsrf.report.verdict import verdict
from dsrf.schema.inputs import SOURCE
from dsrf.settings import Record
from dsrf.store.couplings import MANIFEST, Coupling
from dsrf.training.log import read_log

_NEAREST_SHOWN = 16
_TIMED_ROWS, _TIMED_SECONDS = 64, 0.2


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
    latency: Latency | None = None
    """The export's."""
    summary: tuple[str, ...] = ()
    """The closing lines of `dsrf run`."""
    choice: Choice | None = None
    pair_errors: tuple[PairError, ...] = ()


def report_on(job: Job, models: Sequence[Path], final: Path) -> Report:
    """Write the run's HTML page, scoring whichever of `models` have no scores yet."""
    run, evaluator = job.run, job.evaluator
    scores = [score for path in models for score in evaluator.scores(path)] + evaluator.controls()

    _ = evaluator.reference  # Solving a model's own samples takes every rank, so it cannot wait for the leader's part.

    def write() -> Report:
        content = _content(job, models, final, scores)
        page = write_report(content, run.folder / "report")
        export = Path(content.export_path) if content.export_path else None
        found = (content.latency, tuple(summary(content)), content.choice, tuple(content.pair_errors))
        return Report(page, page.parent / "figures" / "samples.png", verdict(content), scores, final, export, *found)

    return workers.on_leader(write)


def _content(job: Job, models: Sequence[Path], final: Path, scores: list[ModelScore]) -> Content:
    run, evaluator, config, reference = job.run, job.evaluator, job.config(), job.evaluator.reference
    arms = _arms(run, config.recipe, models)
    is_exported = export_metadata(run.export_path).get("model_sha256") == read_spec(final)[1]
    base = run.model_path(BASE)
    tuning = stored_tuning(run, BASE, read_spec(base)[1]) if base.exists() else None
    export = run.export_path if is_exported else None
    shown = _shown(evaluator, arms, final, export)
    if "policy" in shown:
        latency = shown["policy"].latency
    else:
        latency = measure_latency(export, run.load(final), _TIMED_SECONDS) if export else None
    errors = (stored_pair_error(run, name) for name in run.ledger.main_line("pairs") if config.pairs.tolerance)
    return Content(
        scores=scores,
        title=f"dsrf: {reference.name}",
        data=_data_phrase(evaluator),
        space=read_spec(final)[0].space,
        arms=arms,
        exported=final.stem,
        export_path=str(run.export_path) if is_exported else None,
        reference=evaluator.kind,
        has_seen_conditions=bool(evaluator.given and not evaluator.split and evaluator.given.held_out is None),
        count=evaluator.count,
        tuning=tuning.trials if tuning and tuning.metric == scores[0].metric else (),
        losses=[curve for path in models if (curve := _loss_curve(run, path.stem)).steps],
        diagnoses=_diagnoses(run, evaluator, arms) if config.diagnose else {},
        costs=list(_costs(run, models)),
        settings=config_text(job.plan, config if config != job.plan.config else None),
        command=f"dsrf run {shlex.quote(str(run.config_path))} --run NEW-FOLDER"
        + (f" --model {shlex.quote(str(base))}" if config.network is None else ""),
        choice=_choice(run, models, final),
        pair_errors=list(filter(None, errors)),
        latency=latency,
        student_speedup=_student_speedup(run, models, final),
        **shown,
    )


def _choice(run: Run, models: Sequence[Path], final: Path) -> Choice | None:
    """The run's choice, if it is still about these models."""
    stored, checksums = stored_choice(run), {read_spec(path)[1] for path in models}
    return stored[0] if stored and stored[0].model == final.stem and checksums >= set(stored[1]) else None


def _student_speedup(run: Run, models: Sequence[Path], final: Path) -> float | None:
    if run.model_path(STUDENT) not in models:
        return None

    def seconds(model: Model) -> float:
        rows, times = range(min(model.batch_size, _TIMED_ROWS)), []
        for _ in range(2):  # The first call warms up.
            started = time.perf_counter()
            model.rows(rows, 0)
            times.append(time.perf_counter() - started)
        return min(times)

    return seconds(run.load(final)) / seconds(run.load(STUDENT))


def _shown(evaluator: Evaluator, arms: list[Arm], final: Path, export: Path | None) -> dict[str, Any]:
    """The parts of the content that show samples."""
    run, reference, pictures = evaluator.run, evaluator.reference, KINDS[evaluator.reference.kind].pictures
    if reference.kind == Chunks.name:
        return {"policy": policy_content(evaluator, final, export)}
    count, source = min(evaluator.count, pictures.shown), read_spec(final)[0].source
    real, latents = _real_rows(evaluator, final, count), evaluator.latents if evaluator.split else None
    return {
        "reconstructions": evaluator.reconstructed(latents, real[:_NEAREST_SHOWN]) if latents else None,
        "sources": evaluator.partners.conditions[SOURCE][:count] if isinstance(source, Data) else None,
        "source_space": source.space if isinstance(source, Data) else None,
        "pictures": pictures,
        "samples": list(_samples(evaluator, arms, final, count)),
        "reference_rows": real,
        "partners": _partners(evaluator),
        "nearest": _nearest(run, evaluator, final),
        **_generalisation(run, evaluator, final),
    }


def _real_rows(evaluator: Evaluator, final: Path, count: int) -> np.ndarray:
    """The teacher's samples line up with the model's. So do arrays, by condition or class, without padding."""
    reference, spec = evaluator.reference, read_spec(final)[0]
    if evaluator.is_matched:
        return reference.take(range(min(count, len(reference))))
    order = evaluator.order(spec) if isinstance(spec.space, Array | Masked) and not spec.has_source else None
    if order is None:
        by_class = isinstance(spec.space, Array) and spec.classes and spec.classes == reference.classes
        return reference.take(_classes_in_turn(reference, count) if by_class else pick_rows(reference, count))
    rows = order[:count]
    if not isinstance(spec.space, Masked):
        return reference.take(rows)
    return spec.space.decode_with(torch.from_numpy(reference.take(rows)), spec.tensors(reference.inputs(rows))).numpy()


def _classes_in_turn(data: Dataset, count: int) -> list[int]:
    """Rows whose classes take turns as those of samples do. For a class that has none, any row stands in."""
    members = [np.flatnonzero(data.labels == label) for label in range(len(data.classes))]
    turns = (divmod(place, len(members)) for place in range(count))
    return [int(members[label].take(turn, mode="wrap")) if len(members[label]) else 0 for turn, label in turns]


def export_metadata(path: Path) -> Record:
    """What the file holds, by its own word: any command may have replaced it."""
    try:
        properties = {entry.key: entry.value for entry in onnx.load(path, load_external_data=False).metadata_props}
        return json.loads(properties["dsrf"])
    except (OSError, DecodeError, KeyError, ValueError):
        return {}


def _arms(run: Run, recipe: str, models: Sequence[Path]) -> list[Arm]:
    grouped: dict[str, list[str]] = {}
    for path in models:
        grouped.setdefault(BASE if path.stem == BASE else run.arm_of(path) or recipe, []).append(path.stem)
    return [Arm(name, names) for name, names in sorted(grouped.items(), key=lambda item: item[0] == recipe)]


def _data_phrase(evaluator: Evaluator) -> str:
    if evaluator.split is None:
        return "no training data"
    data = evaluator.split.training
    return f"the built-in {data.name}" if data.toy else KINDS[data.kind].phrase(data)


def _samples(evaluator: Evaluator, arms: list[Arm], final: Path, count: int) -> Iterator[Samples]:
    for arm in arms:
        name = final.stem if final.stem in arm.models else arm.models[-1]
        model = evaluator.load(name)
        fewest = model.spec.distilled_steps or min(evaluator.config.eval.nfe)
        for nfe in dict.fromkeys([fewest, max(evaluator.config.eval.nfe)] if arm.name == BASE else [fewest]):
            yield Samples(name, nfe, _draw(model, evaluator, count, nfe))


def _draw(model: Model, evaluator: Evaluator, count: int, steps: int | None = None) -> np.ndarray:
    with Task("Drawing for the report", count, "samples") as task:
        return model.rows(range(count), evaluator.seed, steps, evaluator.feed(model.spec), task.advance)


def _partners(evaluator: Evaluator) -> tuple[np.ndarray, np.ndarray] | None:
    """The first condition that is a picture, if there is one, and the real rows that have it."""
    if evaluator.split is None or evaluator.config.source:
        return None
    pictures = [given for given in evaluator.partners.conditions.values() if given.kind == "images"]
    return (pictures[0][:_NEAREST_SHOWN], evaluator.partners[:_NEAREST_SHOWN]) if pictures else None


def _diagnoses(run: Run, evaluator: Evaluator, arms: list[Arm]) -> dict[str, Diagnosis]:
    """The paper's mechanism table sets the base model beside each arm's first round."""
    config, models = evaluator.config, ((arm.models[0], run.load(arm.models[0])) for arm in arms)
    return {
        name: diagnose(
            model, config.seed, min(default_count(model.shape), config.eval.count), evaluator.feed(model.spec)
        )
        for name, model in models
        if not model.spec.distilled_steps
    }


def _loss_curve(run: Run, name: str) -> LossCurve:
    log = read_log(run.training_path(name))
    return LossCurve(name, [entry["step"] for entry in log], [entry["loss"] for entry in log])


def _nearest(run: Run, evaluator: Evaluator, final: Path) -> np.ndarray | None:
    if evaluator.split is None or evaluator.split.training.kind != "images":
        return None
    samples = _draw(run.load(final), evaluator, min(_NEAREST_SHOWN, evaluator.config.eval.count))
    return nearest_images(samples, evaluator.split.training)


def _generalisation(run: Run, evaluator: Evaluator, final: Path) -> dict[str, Any]:
    if evaluator.split is None or evaluator.split.held_out is None or isinstance(read_spec(final)[0].space, Masked):
        return {}
    training, held_out = evaluator.split.training, evaluator.split.held_out
    rows = training.subset(pick_rows(training, evaluator.config.eval.count))
    samples = _draw(run.load(final), evaluator, min(MAX_LOOKED_UP, evaluator.count))
    found: dict[str, Any] = {"novelty": novelty(samples, training, held_out)}
    if not training.conditions:  # Training rows have no samples for the held-out rows' conditions.
        found["training_score"] = evaluator.scorer.score(map(evaluator.scorer.embed, rows.batches()))[0]
    return found


def _costs(run: Run, models: Sequence[Path]) -> Iterator[StageCost]:
    folders = map(run.pairs_path, run.ledger.arms("pairs"))
    couplings = [Coupling.open(folder) for folder in folders if (folder / MANIFEST).exists()]
    for path in models:
        if log := read_log(folder := run.training_path(path.stem)):
            yield StageCost(f"training {path.stem}", log[-1]["seconds"], disk_size(path) + disk_size(folder))
        if tuned := Results(run, "tuning", path.stem).stored():
            yield StageCost(f"tuning {path.stem}", tuned["seconds"], disk_size(run.folder / "tuning"))
        for coupling in (one for one in couplings if one.origin["model"] == read_spec(path)[1]):
            yield StageCost(f"pairs {coupling.folder.name}", coupling.seconds, disk_size(coupling.folder))
    scored = [Results(run, "scores", path.stem).stored() for path in models]
    yield StageCost("scores", sum(result["seconds"] for result in scored if result), disk_size(run.folder / "scores"))
    if exported := Results(run, "exports", "generator").stored():
        yield StageCost("export", exported["value"], disk_size(run.export_path))
