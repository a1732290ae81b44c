"""One arm of a study at one seed: its pairs, its retraining and its measurements."""

import shutil
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from dsrf import workers
from dsrf.diagnostics.diagnosis import default_count, paths_of
from dsrf.models.files import read_spec
from dsrf.pipeline.job import Job
from dsrf.pipeline.results import Results
from dsrf.pipeline.runner import run_steps
from dsrf.pipeline.study.judge import Judge
from dsrf.pipeline.tuning.grid import PairMethod
from dsrf.planning.recipe import BASE, Step, line
from dsrf.seeds import derive_seed
from dsrf.settings import Record
from dsrf.store.couplings import Coupling

_FOLLOWED_PATHS = 512


@dataclass(frozen=True)
class Trial:
    """It works in a run folder of its own under `folder`. Seed 0 is the pilot, and all arms share each seed."""

    study: Job
    base: Path
    folder: Path
    method: PairMethod
    seed: int

    @cached_property
    def job(self) -> Job:
        study = self.study
        run = study.run.at(self.folder / (f"seed-{self.seed}" if self.seed else "pilot") / self.method.slug)
        changes = {"pairs": self.method.table(), "seed": derive_seed(study.config().seed, "study", self.seed) % 2**31}
        return replace(study.changed(changes), run=run)

    @cached_property
    def steps(self) -> list[Step]:
        steps = line(self.job.config(), None)
        return [replace(step, model=str(self.base)) if step.model == BASE else step for step in steps]

    def measure(self, judge: Judge) -> Record:
        """Its "scores", the "passes" and "seconds" of a pair, and its flow's "straightness" and "divergence"."""
        run, seed = self.job.run, self.job.config().seed
        facts = Results(run, "", "facts").get(self.method.record(), self._retrain)
        workers.on_leader(self._tidy)
        final = run.model_path(self.steps[-1].name)
        key = {"model": read_spec(final)[1], "judge": judge.identity}
        # A list, since a stored table's keys are sorted and the first metric decides.
        scores = Results(run, "", "scores").get(key, lambda: list(judge.scores(run.load(final), seed).items()))
        return facts | {"scores": dict(scores)}

    def _retrain(self) -> Record:
        job, run = self.job, self.job.run
        run_steps(job, self.steps)
        couplings = [Coupling.open(run.pairs_path(step.name)) for step in self.steps if step.stage == "pairs"]
        pairs = sum(coupling.done for coupling in couplings)
        flow = run.load(next(step.name for step in reversed(self.steps) if step.stage == "reflow"))
        count = min(_FOLLOWED_PATHS, default_count(flow.shape)) if self.seed else 0
        paths = paths_of(flow, job.config().seed, count, job.feed(flow.spec)) if count else None
        return {
            "passes": sum(coupling.counts()["passes"] for coupling in couplings) / pairs,
            "seconds": sum(coupling.seconds for coupling in couplings) / pairs,
            "straightness": paths and float(paths.straightness.mean()),
            "divergence": paths and float(np.abs(paths.divergence).mean()),
        }

    def _tidy(self) -> None:
        """The pairs and the checkpoints of dozens of arms would fill a disk. The models stay."""
        for name in ("pairs", "training"):
            if (folder := self.job.run.folder / name).exists():
                shutil.rmtree(folder)
