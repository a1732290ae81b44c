"""What a job will cost, from a few timed steps of each stage. Nothing is written to the run folder."""

import copy
import dataclasses
import math
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch

from dsrf import workers
from dsrf.models.model import Model
from dsrf.ode import Midpoint
from dsrf.pairs.maker import PairMaker
from dsrf.pipeline import stages
from dsrf.pipeline.config import Config
from dsrf.pipeline.config_files import config_text
from dsrf.pipeline.job import Plan, plan
from dsrf.pipeline.resolve import Changes
from dsrf.pipeline.run import Run
from dsrf.pipeline.tuning.tuner import passes_budget
from dsrf.progress import Task
from dsrf.training.batches import Batch
from dsrf.training.settings import DistillSettings, ReflowSettings
from dsrf.training.trainer import Trainer

_TIMING_SECONDS = 1.0
_STORED_COPIES = 9  # The model, and two checkpoints that each hold the weights, their average and Adam's two moments.
_ADAPTIVE_STAND_IN = Midpoint(steps=20)


@dataclass(frozen=True)
class StageEstimate:
    stage: str
    seconds: float
    memory: int
    """Bytes: on CUDA the device's peak, and elsewhere the process's peak up to this stage."""
    disk: int


@dataclass(frozen=True)
class Estimate:
    settings: str
    """The resolved settings, as TOML."""
    stages: list[StageEstimate]
    caveats: list[str]


def estimate(
    run: Run, preset: str | Path | None = None, settings: Changes | None = None, model: str | Path | None = None
) -> Estimate:
    """Estimate each stage of `run_all` with the same arguments, from the start."""
    planned = plan(run, preset, settings, model)
    caveats = ["The export and the report are not included; they take a minute or so."]
    if any(arm.pairs.solver.adaptive for arm in planned.arms.values()):
        caveats.append("RK45 is counted as 40 evaluations a row. The true count depends on the trained model.")
    if planned.config.tune.enabled:
        caveats.append("Tuning is counted at its whole budget, and may choose cheaper or dearer pairs than these.")
    with Task("Timing", len(planned.arms) + 2, "parts") as task:
        found = list(_Timer(run, planned).stages(task))
    return Estimate(config_text(planned.config), found, caveats)


@dataclass(frozen=True)
class _Noise:
    """Stands in for pairs that do not exist yet."""

    model: Model

    def __len__(self) -> int:
        return 1 << 16

    def take(self, indices: np.ndarray, random: np.random.Generator) -> Batch:
        rows, label = range(len(indices)), self.model.labels(range(len(indices)))
        return Batch(self.model.noise(0, rows), self.model.noise(1, rows), label)


class _Timer:
    def __init__(self, run: Run, planned: Plan) -> None:
        self._run, self._plan = run, planned
        self._model = run.load(planned.given) if planned.given else Model(planned.spec).to(run.device).eval()
        self._weights = sum(tensor.nbytes for tensor in self._model.state_dict().values())

    def stages(self, task: Task) -> Iterator[StageEstimate]:
        config, model = self._plan.config, self._model
        if not self._plan.given and self._plan.data:
            yield self._training("training base", stages.base_trainer(self._run, config, self._plan.data, {}), 1)
        batch = range(min(model.batch_size, config.eval.count))
        a_pass = self._time(lambda: model.rows(batch, 0, 2)) / (2 * len(batch)) / workers.count()
        if config.tune.enabled:
            yield self._stage("tuning", config.tune.seconds or passes_budget(config) * a_pass, 0)
        task.advance()
        scored_steps = list(config.eval.nfe)
        for name, arm in self._plan.arms.items():
            name = name or config.recipe
            yield self._pairs(f"pairs {name}", arm)
            yield self._retraining(f"reflow {name}", arm, arm.reflow, arm.reflow.rounds)
            scored_steps += arm.eval.nfe * arm.reflow.rounds
            if arm.distill:
                yield self._retraining(f"distillation {name}", arm, arm.distill, 1)
                scored_steps.append(arm.distill.steps)
            task.advance()
        seconds = config.eval.count * sum(scored_steps) * a_pass + len(scored_steps) * self._one_score(batch)
        yield self._stage("scores", seconds, 0)
        task.advance()

    def _retraining(
        self, stage: str, config: Config, settings: ReflowSettings | DistillSettings, rounds: int
    ) -> StageEstimate:
        trainer = stages.retrainer(config, settings, copy.deepcopy(self._model), _Noise(self._model), {})
        return self._training(stage, trainer, rounds)

    def _training(self, stage: str, trainer: Trainer, rounds: int) -> StageEstimate:
        with trainer.fast_arithmetic():
            step = self._time(lambda: trainer.advance(*trainer.draw(trainer.step)))
        settings = trainer.settings
        snapshots = min(settings.snapshots_kept, settings.iters // (settings.snapshot_every or settings.iters + 1))
        return self._stage(stage, rounds * settings.iters * step, rounds * (_STORED_COPIES + snapshots) * self._weights)

    def _pairs(self, stage: str, config: Config) -> StageEstimate:
        pairs = config.pairs
        if pairs.solver.adaptive:
            pairs = dataclasses.replace(pairs, solver=_ADAPTIVE_STAND_IN)
        maker = PairMaker(self._model, pairs, config.seed, self._plan.data)
        # A searched batch can take many minutes, so rows are added only while the trial stays short.
        rows = 1
        while True:
            seconds = self._time(partial(maker.make, range(rows)), repeat=False)
            if rows >= pairs.batch_size or seconds > 2 * _TIMING_SECONDS:
                break
            rows = min(4 * rows, pairs.batch_size)
        count = pairs.count * config.reflow.rounds
        return self._stage(stage, count * seconds / rows / workers.count(), count * 8 * math.prod(self._model.shape))

    def _one_score(self, batch: range) -> float:
        """Embedding and scoring one set of samples, with rows of the data standing in for them."""
        judge, count = self._plan.judge, self._plan.config.eval.count
        if self._plan.data is None:
            return 0.0
        rows = self._plan.data.take(np.arange(len(batch)) % len(self._plan.data))
        embedding = self._time(lambda: judge.scorer.embed(rows)) * count / len(rows) / workers.count()
        if self._plan.data.kind == "images":  # Their statistics cost little beside the samples, and need the reference.
            return embedding
        features = judge.scorer.embed(self._plan.data.take(np.arange(count) % len(self._plan.data)))
        return embedding + self._time(lambda: judge.scorer.score([features]))

    def _time(self, work: Callable[[], object], repeat: bool = True) -> float:
        """The median seconds of `work` after its first call, which warms up. Ranks make the same number of calls."""
        times: list[float] = []
        while not times or (repeat and (len(times) < 3 or sum(times[1:]) < _TIMING_SECONDS) and sum(times) < 30):
            started = time.perf_counter()
            work()
            if self._run.device.type != "cpu":
                torch.accelerator.synchronize()
            times.append(max(workers.gather(time.perf_counter() - started)))
        return statistics.median(times[1:] or times)

    def _stage(self, stage: str, seconds: float, disk: int) -> StageEstimate:
        return StageEstimate(stage, seconds, _peak_memory(self._run.device), disk)


def _peak_memory(device: torch.device) -> int:
    if device.type == "cuda":
        peak = torch.cuda.max_memory_allocated(device)
        torch.cuda.reset_peak_memory_stats(device)
        return peak
    import resource  # Absent on Windows, where the rest of this module can still be imported.

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
