"""Scoring a run's models over step counts, with the results kept in the run folder."""

import time
from collections.abc import Iterator
from dataclasses import asdict
from functools import cached_property, partial
from pathlib import Path
from typing import Literal

import numpy as np

from dsrf import workers
from dsrf.data import Dataset
from dsrf.data.episodes.windows import Windows
from dsrf.errors import InputError
from dsrf.kinds import make_scorer
from dsrf.metrics import Score, Scorer
from dsrf.metrics.chunks import ChunkScorer, last_actions
from dsrf.metrics.features import architecture
from dsrf.metrics.paired import SAMPLES_PER_CONDITION, PairedScorer
from dsrf.models.files import read_spec
from dsrf.models.model import Model
from dsrf.models.spaces import Array, Chunks
from dsrf.models.spec import ModelSpec
from dsrf.ode import RK45
from dsrf.pairs.maker import PairMaker
from dsrf.pairs.settings import PairSettings
from dsrf.pipeline.datasets import Split, require_inputs
from dsrf.pipeline.results import Results
from dsrf.pipeline.run_folder import Run
from dsrf.pipeline.task_score import TaskScore
from dsrf.planning.config import Config
from dsrf.planning.recipe import BASE
from dsrf.progress import Task, note
from dsrf.report.content import ModelScore
from dsrf.schema.channels import guess_channels
from dsrf.schema.feeds import Feed
from dsrf.seeds import derive_seed
from dsrf.settings import Record, to_record

_ACCURATE = RK45(rtol=1e-4, atol=1e-4)
_STUDIED_ROWS = 256

LAST_ACTION = "repeat-last-action"
"""The name of a policy's control among the scores."""


def refuse_own_features(network: str, config: Config) -> None:
    if architecture(network) == architecture(config.eval.features):
        raise InputError(
            f"A loss of this model uses {network}, so a score on the same features would flatter it. "
            "Give --features another network."
        )


class Evaluator:
    """Scores models against the run's reference: held-out rows, the data, or else the base model's own samples."""

    def __init__(self, run: Run, config: Config, split: Split | None) -> None:
        self.run, self.config, self.split = run, config, split
        self.seed = derive_seed(config.seed, "scores")

    def without_held_out(self) -> "Evaluator":
        """For making choices: had those seen the held-out rows, the final scores would flatter them."""
        if self.split is None or self.split.held_out is None:
            return self
        return Evaluator(self.run, self.config, Split(self.split.training, None))

    @property
    def kind(self) -> Literal["data", "held-out", "model"]:
        return "model" if self.split is None else "data" if self.split.held_out is None else "held-out"

    @cached_property
    def reference(self) -> Dataset:
        if self.split is None:
            return self._own_samples()
        return self.split.training if self.split.held_out is None else self.split.held_out

    @cached_property
    def scorer(self) -> Scorer:
        """For samples of which nothing else is known."""
        return make_scorer(self.reference, self.config.eval, self.run.device, self.seed)

    def scorer_for(self, spec: ModelSpec) -> Scorer:
        """For a model's samples from the first row on, drawn with the inputs of `feed`."""
        return self._paired_scorer if spec.conditions else self.scorer

    def order(self, spec: ModelSpec) -> np.ndarray | None:
        """The reference's rows whose inputs the samples of a model with conditions are given, in turn."""
        if not spec.conditions:
            return None
        require_inputs(self.reference if self.split else None, spec)
        return np.random.default_rng(self.seed).permutation(len(self.reference)).repeat(SAMPLES_PER_CONDITION)

    def feed(self, spec: ModelSpec) -> Feed | None:
        order = self.order(spec)
        return None if order is None else lambda rows: self.reference.inputs(order.take(rows, mode="wrap"))

    @cached_property
    def partners(self) -> Dataset:
        """The rows of `order`, once each."""
        return self.reference.shuffled(self.seed)

    @cached_property
    def _paired_scorer(self) -> Scorer:
        if isinstance(self.partners, Windows):
            return ChunkScorer(self.partners, self.seed)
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
        rows = Results(self.run, "scores", path.stem).get(key, lambda: self._measure(path, nfe))
        if task := self.task:
            key = {"model": checksum, "task": task.identity, "seed": self.seed, "nfe": list(nfe)}
            rows += Results(self.run, "scores/task", path.stem).get(key, lambda: self._task_scores(task, path, nfe))
        return [ModelScore(path.stem, **row) for row in rows]

    def controls(self) -> list[ModelScore]:
        """For a policy, the errors of doing nothing new. A policy that does not beat them has learned nothing."""
        if self.split is None or self.reference.kind != Chunks.name:
            return []
        assert isinstance(self.partners, Windows)
        scorer = self._paired_scorer
        scores = scorer.score([scorer.embed(last_actions(self.partners, self.config.eval.count))])
        return [ModelScore(LAST_ACTION, 1, **asdict(score)) for score in scores[:2]]

    @property
    def identity(self) -> str:
        """What tells one reference from another, without making it."""
        return self.reference.fingerprint if self.split else read_spec(self._base())[1]

    def _measure(self, path: Path, nfe: tuple[int, ...]) -> list[Record]:
        model, count, rows = self.run.load(path), self.config.eval.count, []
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

    def _task_scores(self, task: TaskScore, path: Path, nfe: tuple[int, ...]) -> list[Record]:
        def score(steps: int) -> Record:
            note(f"Scoring {path.stem} in {steps} step(s) with {task.name}.")
            return {"nfe": steps, **asdict(task(self.run.load(path), steps, self.seed))}

        return workers.on_leader(lambda: list(map(score, nfe)))

    def _features(self, model: Model, steps: int, task: Task, seconds: list[float]) -> Iterator[np.ndarray]:
        scorer, feed = self.scorer_for(model.spec), self.feed(model.spec)

        def embed(rows: range) -> tuple[np.ndarray, float]:
            started = time.perf_counter()
            samples = model.rows(rows, self.seed, steps, feed)
            spent = time.perf_counter() - started
            return scorer.embed(samples), spent

        for deal in workers.in_turn(embed, workers.split(range(self.config.eval.count), model.batch_size)):
            for features, spent in deal:
                seconds.append(spent)
                task.advance(len(features))
                yield features

    def _base(self) -> Path:
        if not self.run.model_path(BASE).exists():
            raise InputError(f"{self.run.folder} has neither data nor a base model to score against. Give --data.")
        return self.run.model_path(BASE)

    def _own_samples(self) -> Dataset:
        note("There is no training data, so scores compare with the base model's own accurately solved samples.")
        model = self.run.load(self._base())
        settings = PairSettings(_ACCURATE, batch_size=self.config.pairs.batch_size, any_class=0.0)
        maker = PairMaker(model, settings, derive_seed(self.config.seed, "reference"))
        count = min(self.config.eval.count, self.config.eval.reference_count)

        def solve() -> np.ndarray:
            with Task("Solving the reference", count, "samples") as task:
                parts = []
                for rows, tally in maker.endpoints(range(count)):
                    parts.append(rows)
                    task.advance(tally.stop - tally.start)
                return np.concatenate(parts)

        rows = Results(self.run, "scores", "reference").get_array({**maker.origin, "count": count}, solve)
        if isinstance(model.spec.space, Array):
            return Dataset.of_arrays(rows, guess_channels(rows[:_STUDIED_ROWS]), "the base model's samples")
        return Dataset.from_array(rows, "the base model's samples")
