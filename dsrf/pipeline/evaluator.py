"""Scoring a run's models over step counts, with the results kept in the run folder."""

import time
from collections.abc import Iterator
from dataclasses import asdict
from functools import cached_property, partial
from pathlib import Path
from typing import Literal

import numpy as np
import torch

from dsrf import workers
from dsrf.data import Dataset
from dsrf.data.episodes.windows import Windows
from dsrf.errors import InputError
from dsrf.kinds import make_scorer
from dsrf.metrics import Score, Scorer
from dsrf.metrics.chunks import ChunkScorer, last_actions
from dsrf.metrics.features import architecture
from dsrf.metrics.paired import MaskedScorer, PairedScorer, TeacherScorer
from dsrf.metrics.scores import pick_rows
from dsrf.metrics.transport import TransportScorer
from dsrf.metrics.two_samples import SAMPLES_PER_CONDITION
from dsrf.models.files import read_spec
from dsrf.models.model import Model
from dsrf.models.spaces import Chunks, Latents, Masked
from dsrf.models.spec import ModelSpec
from dsrf.pipeline.datasets import Split, require_inputs
from dsrf.pipeline.results import Results
from dsrf.pipeline.run_folder import Run
from dsrf.pipeline.task_score import TaskScore
from dsrf.pipeline.teacher_samples import matched_samples, own_samples
from dsrf.planning.config import Config
from dsrf.planning.recipe import BASE
from dsrf.progress import Task, note
from dsrf.report.content import ModelScore
from dsrf.schema.feeds import Feed
from dsrf.seeds import derive_seed
from dsrf.settings import Record, to_record

LAST_ACTION = "repeat-last-action"
"""The name of a policy's control among the scores."""
RECONSTRUCTIONS = "reconstructions"
"""The name of an autoencoder's."""

_RECONSTRUCTED_AT_ONCE = 32
_MATCHED_BESIDE_OTHERS = 32  # A gap from the same noise settles on few samples.


def refuse_own_features(network: str, config: Config) -> None:
    if architecture(network) == architecture(config.eval.features):
        raise InputError(
            f"A loss of this model uses {network}, so a score on the same features would flatter it. "
            "Give --features another network."
        )


class Evaluator:
    """Scores models against the run's reference: held-out rows, the data, or else the base model's own samples.

    `given` has the rows that samples are made for, if they are not the data's. `spec` is that of the models to score.
    Each `purpose` has noise of its own, and a folder for its results.
    """

    def __init__(
        self,
        run: Run,
        config: Config,
        split: Split | None,
        given: Split | None = None,
        spec: ModelSpec | None = None,
        purpose: str = "scores",
    ) -> None:
        self.run, self.config, self.split, self.given, self._spec = run, config, split, given or split, spec
        self.purpose, self.seed = purpose, derive_seed(config.seed, purpose)

    def without_held_out(self) -> "Evaluator":
        """For making choices: had those seen the held-out rows, the final scores would flatter them."""
        if self.split is None or self.split.held_out is None:
            return self
        given = Split(self.given.training, None) if self.given else None
        return Evaluator(self.run, self.config, Split(self.split.training, None), given, self._spec)

    @property
    def kind(self) -> Literal["data", "held-out", "model"]:
        return "model" if self.split is None else "data" if self.split.held_out is None else "held-out"

    @property
    def is_matched(self) -> bool:
        """Whether each sample is set against its teacher's from the same noise."""
        is_latent = self._spec is not None and isinstance(self._spec.space, Latents)
        return self.split is None and (self.given is not None or is_latent)

    @property
    def count(self) -> int:
        """The samples behind each score. A row of a source gives only one."""
        return min(self.config.eval.count, len(self.inputs)) if self.config.source else self.config.eval.count

    def load(self, path: Path | str) -> Model:
        """An imported base model is guided as its pairs are."""
        return self.run.load(path).guided(self.config.pairs.guidance)

    @cached_property
    def reference(self) -> Dataset:
        if self.split:
            return self.split.scored
        model = self.run.load(self._base())
        if not self.is_matched:
            note("There is no training data, so scores compare with the base model's own accurately solved samples.")
            return own_samples(Results(self.run, self.purpose, "reference"), self.config, model, self.purpose)
        note("There is no training data, so scores compare with the base model's samples from the same noise.")
        return self._matched(model, "reference", min(self.config.eval.count, self.config.eval.reference_count))

    def _matched(self, teacher: Model, name: str, count: int) -> Dataset:
        results, order = Results(self.run, self.purpose, name), self.order(teacher.spec)
        given = self.inputs if teacher.spec.needs_rows else None
        return matched_samples(results, self.config, teacher, given, order, self.seed, count)

    @cached_property
    def _teacher_scorer(self) -> Scorer:
        count = min(self.count, _MATCHED_BESIDE_OTHERS)
        return TeacherScorer(self._matched(self.run.load(self._base()), "teacher", count), self.seed)

    @cached_property
    def scorer(self) -> Scorer:
        """The scorer for samples of which nothing else is known."""
        if self._spec and isinstance(self._spec.space, Masked):
            raise InputError("Samples with masks or free lengths are scored with their conditions. Score the model.")
        return make_scorer(self.reference, self.config.eval, self.run.device, self.seed)

    def scorer_for(self, spec: ModelSpec) -> Scorer:
        """For a model's samples from the first row on, drawn with the inputs of `feed`."""
        if spec.has_source:
            return TransportScorer(self.scorer, spec, self.partners)
        return self._paired_scorer if spec.conditions or self.is_matched else self.scorer

    def order(self, spec: ModelSpec) -> np.ndarray | None:
        """The rows of `inputs` that a model's samples are made for in turn, if it needs any."""
        if not spec.needs_rows:
            return None
        require_inputs(self.given.scored if self.given else None, spec)
        order = np.random.default_rng(self.seed).permutation(len(self.inputs))
        return order if spec.has_source else order.repeat(SAMPLES_PER_CONDITION)

    def feed(self, spec: ModelSpec) -> Feed | None:
        order = self.order(spec)
        return None if order is None else lambda rows: self.inputs.inputs(order.take(rows, mode="wrap"))

    @cached_property
    def partners(self) -> Dataset:
        """The rows of `order`, once each."""
        return self.inputs.shuffled(self.seed)

    @property
    def inputs(self) -> Dataset:
        return self.given.scored if self.given else self.reference

    @cached_property
    def _paired_scorer(self) -> Scorer:
        if self.split is None:
            return TeacherScorer(self.reference, self.seed)
        if isinstance(self.partners, Windows):
            return ChunkScorer(self.partners, self.seed)
        if self._spec and isinstance(self._spec.space, Masked):
            return MaskedScorer(self.partners, partial(_counted, self._spec, self.partners), self.seed)
        return PairedScorer(self.partners, self.scorer, self.seed)

    @cached_property
    def task(self) -> TaskScore | None:
        name = self.config.eval.task
        return TaskScore(name, self.run.trust_code or name in self.run.named_code) if name else None

    def scores(self, path: Path) -> list[ModelScore]:
        """The scores of the model in `path` at each step count; a distilled model has only its own."""
        spec, checksum = read_spec(path)
        self.order(spec)
        for network in spec.loss_networks:
            refuse_own_features(network, self.config)
        nfe = (spec.distilled_steps,) if spec.distilled_steps else self.config.eval.nfe
        key = {"model": checksum, "reference": self.identity, "seed": self.seed, **to_record(self.config.eval)}
        key.pop("task", None)
        rows = Results(self.run, self.purpose, path.stem).get(key, lambda: self._measure(path, nfe))
        if self._adds_teacher_gap(spec):
            key |= {"teacher": read_spec(self._base())[1]}
            rows += Results(self.run, f"{self.purpose}/teacher", path.stem).get(key, lambda: self._gaps(path, nfe))
        if task := self.task:
            key = {"model": checksum, "task": task.identity, "seed": self.seed, "nfe": list(nfe)}
            rows += Results(self.run, f"{self.purpose}/task", path.stem).get(
                key, partial(self._task_scores, task, path, nfe)
            )
        return [ModelScore(path.stem, **row) for row in rows]

    def controls(self) -> list[ModelScore]:
        """What a latent model can hardly pass, and what a policy that has learned anything does pass."""
        if self.split and (space := self.latents):
            key = {"autoencoder": space.autoencoder.sha256, "reference": self.identity, **to_record(self.config.eval)}
            rows = Results(self.run, "scores", RECONSTRUCTIONS).get(key, lambda: self._reconstruction_scores(space))
            return [ModelScore(RECONSTRUCTIONS, 1, **row) for row in rows]
        if self.split is None or self.reference.kind != Chunks.name:
            return []
        assert isinstance(self.partners, Windows)
        scorer = self._paired_scorer
        scores = scorer.score([scorer.embed(last_actions(self.partners, self.config.eval.count))])
        return [ModelScore(LAST_ACTION, 1, **asdict(score)) for score in scores[:2]]

    @cached_property
    def latents(self) -> Latents | None:
        """The run's space, if it has an autoencoder that can reconstruct pictures."""
        base = self.run.model_path(BASE)
        if not base.exists() or not isinstance(read_spec(base)[0].space, Latents):
            return None
        space = self.run.load(base).spec.space
        return space if isinstance(space, Latents) and space.autoencoder.module.can_encode else None

    def reconstructed(self, space: Latents, rows: np.ndarray) -> np.ndarray:
        return space.decode(space.encode(torch.from_numpy(rows).to(self.run.device))).cpu().numpy()

    def _reconstruction_scores(self, space: Latents) -> list[Record]:
        """Of training rows, so that they are as independent of the reference as samples are."""
        assert self.split is not None
        rows = self.split.training.subset(pick_rows(self.split.training, self.count))
        with Task(f"Scoring the {RECONSTRUCTIONS}", len(rows), "images") as task:

            def features() -> Iterator[np.ndarray]:
                for batch in rows.batches(_RECONSTRUCTED_AT_ONCE):
                    yield self.scorer.embed(self.reconstructed(space, batch))
                    task.advance(len(batch))

            return workers.on_leader(lambda: list(map(asdict, self.scorer.score(features()))))

    @property
    def identity(self) -> str:
        """What tells one reference from another, without making it."""
        if self.split:
            return self.reference.fingerprint
        guidance = self.config.pairs.guidance
        parts = [read_spec(self._base())[1], self.given and self.inputs.fingerprint, guidance != 1 and str(guidance)]
        return " ".join(part for part in parts if isinstance(part, str))

    def _measure(self, path: Path, nfe: tuple[int, ...]) -> list[Record]:
        model, count, rows = self.load(path), self.count, []
        with Task(f"Scoring {path.stem}", count * len(nfe), "samples") as task:
            for steps in nfe:
                seconds: list[float] = []
                features = self._features(model, steps, task, seconds)
                if workers.count() > 1:  # The ranks embed together, and the leader alone scores.
                    features = iter([part for part in features if workers.is_leader()])
                scores = workers.on_leader(partial(self.scorer_for(model.spec).score, features))
                if self.reference.toy:  # The paper's 2D tables time their samplers.
                    scores.append(Score("seconds_per_100k", sum(seconds) / count * 100_000))
                rows += [{"nfe": steps, **asdict(score)} for score in scores]
        return rows

    def _adds_teacher_gap(self, spec: ModelSpec) -> bool:
        """Whether a model comes from this run's imported one, and its other scores do not compare the two."""
        base = self.run.model_path(BASE)
        if self.is_matched or not spec.is_imported or not base.exists() or (self.split and self.purpose != "scores"):
            return False
        teacher = read_spec(base)[0]
        return not teacher.distilled_steps and teacher.lineage[0] == spec.lineage[0] and len(spec.lineage) > 1

    def _gaps(self, path: Path, nfe: tuple[int, ...]) -> list[Record]:
        model, scorer, rows = self.load(path), self._teacher_scorer, range(min(self.count, _MATCHED_BESIDE_OTHERS))
        samples = {steps: model.rows(rows, self.seed, steps, self.feed(model.spec)) for steps in nfe}
        return [{"nfe": steps, **asdict(scorer.score([scorer.embed(one)])[0])} for steps, one in samples.items()]

    def _task_scores(self, task: TaskScore, path: Path, nfe: tuple[int, ...]) -> list[Record]:
        def score(steps: int) -> Record:
            note(f"Scoring {path.stem} in {steps} step(s) with {task.name}.")
            return {"nfe": steps, **asdict(task(self.load(path), steps, self.seed))}

        return workers.on_leader(lambda: list(map(score, nfe)))

    def _features(self, model: Model, steps: int, task: Task, seconds: list[float]) -> Iterator[np.ndarray]:
        scorer, feed = self.scorer_for(model.spec), self.feed(model.spec)

        def embed(rows: range) -> tuple[np.ndarray, float]:
            started = time.perf_counter()
            samples = model.rows(rows, self.seed, steps, feed)
            spent = time.perf_counter() - started
            return scorer.embed(samples), spent

        for deal in workers.in_turn(embed, workers.split(range(self.count), model.batch_size)):
            for features, spent in deal:
                seconds.append(spent)
                task.advance(len(features))
                yield features

    def _base(self) -> Path:
        if not self.run.model_path(BASE).exists():
            raise InputError(f"{self.run.folder} has neither data nor a base model to score against. Give --data.")
        return self.run.model_path(BASE)


def _counted(spec: ModelSpec, data: Dataset, rows: np.ndarray) -> np.ndarray | bool:
    mask = spec.batch(data.inputs(rows)).mask
    return True if mask is None else mask.numpy()
