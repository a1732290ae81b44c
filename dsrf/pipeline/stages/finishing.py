"""The stages that end a run: the export, the scores and the report."""

import itertools
import time
from pathlib import Path

import numpy as np

from dsrf import workers
from dsrf.metrics.features import load_extractor
from dsrf.metrics.novelty import MAX_LOOKED_UP
from dsrf.models.files import read_spec
from dsrf.models.model import Model
from dsrf.models.spaces import Masked
from dsrf.pipeline.budget.costs import Cost, Timer, Work
from dsrf.pipeline.job import SCORED_PER_VALIDATED, Job
from dsrf.pipeline.reporting import Report, export_metadata, report_on
from dsrf.pipeline.results import Results
from dsrf.pipeline.stages.choosing import Choose, chosen_model
from dsrf.pipeline.stages.retraining import starting_model
from dsrf.pipeline.stages.stage import Stage, stage_of
from dsrf.pipeline.teacher_samples import PASSES_PER_MATCHED_SAMPLE, PASSES_PER_SAMPLE
from dsrf.progress import warn
from dsrf.report.content import ModelScore

_EXPORT_SECONDS = _REPORT_SECONDS = 10
_REPORT_PICTURES = 200
_SCORING_SHARE, _REFERENCE_SHARE, _MIN_REFERENCE = 0.1, 0.03, 1000
_TIMED_ROWS = 64


class Export(Stage):
    """The ONNX code lies above this package, so the job brings the function that writes the file."""

    kind = title = "export"

    @property
    def parent(self) -> Path:
        return chosen_model(self.job, self.step)

    def cost(self, model: Model, timer: Timer) -> Cost:
        return Cost(fixed=_EXPORT_SECONDS, disk=sum(tensor.nbytes for tensor in model.state_dict().values()))

    def run(self) -> Path | None:
        run, export, started = self.job.run, self.job.exporter, time.monotonic()
        if export is None:
            return None
        results, (spec, checksum) = Results(run, "exports", self.step.name), read_spec(self.parent)

        def write() -> None:
            about, earlier = export_metadata(run.export_path), results.stored()
            is_wanted = (about.get("model_sha256"), about.get("steps")) == (checksum, spec.distilled_steps or 1)
            is_outdated = earlier and about.get("model_sha256") == earlier["key"]["model"] != checksum
            is_plain = (about.get("precision"), about.get("noise", "input")) == ("fp32", "input")
            if run.export_path.exists() and not ((is_wanted or is_outdated) and is_plain):
                names = (run.export_path.with_stem(f"generator-replaced-{number}") for number in itertools.count(1))
                kept = run.export_path.rename(next(name for name in names if not name.exists()))
                warn(f"{run.export_path} was not this run's own export, so it is kept as {kept.name}.")
            export(run.load(self.parent), run.export_path, overwrite=True)

        workers.on_leader(write)
        results.get({"model": checksum}, lambda: time.monotonic() - started)
        return run.export_path


class Scores(Stage):
    kind = title = "scores"

    def check(self, model: Model) -> None:
        _ = self.job.evaluator.task
        if self.job.split:
            _ = self.job.evaluator.scorer_for(model.spec)
        elif not self.job.evaluator.is_matched:
            load_extractor(self.config.eval.features, self.config.eval.weights, self.config.eval.size)

    def run(self) -> list[ModelScore]:
        return [score for path in _models(self.job) for score in self.job.evaluator.scores(path)]

    def cost(self, model: Model, timer: Timer) -> Cost:
        """Rows of the data stand in for samples, and the reference counts as if no earlier run had cached it."""
        job, scoring, split = self.job, self.config.eval, self.job.split
        later = [steps for step in job.plan.steps[1:] for steps in stage_of(job, step).scored_steps()]
        base_pass = later_pass = timer.seconds_per_pass(model, scoring.count)
        if self.config.student:
            later_pass = timer.seconds_per_pass(starting_model(model, self.config), scoring.count)
        # A choice scores two models and makes a reference, each with fewer samples.
        validated = any(step.stage == Choose.kind for step in job.plan.steps) / SCORED_PER_VALIDATED
        sets = len(scoring.nfe) + len(later) + 4 * validated
        each, reference = sum(scoring.nfe) * base_pass + (sum(later) + 2 * validated) * later_pass, list[Work]()
        # One more set is decoded for the reference, or for the reconstructions, which are encoded too.
        each += (sets + 1 + bool(split)) * (decoding := timer.seconds_per_decoding(model))
        if split is None:
            passes = PASSES_PER_MATCHED_SAMPLE if job.evaluator.is_matched else PASSES_PER_SAMPLE
            each += (1 + validated) * passes * base_pass
        elif not isinstance(model.spec.space, Masked):
            scorer, has_held_out = job.evaluator.scorer, split.held_out is not None
            rows = split.training.take(np.arange(_TIMED_ROWS) % len(split.training))
            scorer.embed(rows)
            embedding = timer.seconds(lambda: scorer.embed(rows), repeat=False) / len(rows)
            count = min(len(job.evaluator.reference), scoring.reference_count)
            reference = [Work("eval.reference_count", count, embedding, _REFERENCE_SHARE, _MIN_REFERENCE)]
            one_set = embedding / workers.count()
            # The statistics of images cost little beside their features, and need the reference.
            if split.training.kind != "images":
                stand_ins = split.training.subset(np.arange(scoring.count) % len(split.training))
                features = np.concatenate([scorer.embed(batch) for batch in stand_ins.batches()])
                one_set += timer.seconds(lambda: scorer.score([features]), repeat=False) / scoring.count
            each += (sets + has_held_out) * one_set
            # The report's test for copies.
            each += has_held_out * min(1, MAX_LOOKED_UP / scoring.count) * (later_pass + decoding)
        return Cost([Work("eval.count", scoring.count, each, _SCORING_SHARE, job.min_scored), *reference])


class WriteReport(Stage):
    kind = title = "report"

    def cost(self, model: Model, timer: Timer) -> Cost:
        return Cost(fixed=_REPORT_SECONDS + _REPORT_PICTURES * timer.seconds_per_decoding(model))

    def run(self) -> Report:
        return report_on(self.job, _models(self.job), chosen_model(self.job, self.step))


def _models(job: Job) -> list[Path]:
    return [job.run.model_path(step.name) for step in job.plan.steps if stage_of(job, step).makes == "models"]
