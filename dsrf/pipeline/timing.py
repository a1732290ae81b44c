"""Timing small pieces of work, for a dry run and for sizing a run."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

import torch

from dsrf import workers
from dsrf.models.model import Model

TIMING_SECONDS = 1.0
_LONGEST_SECONDS, _LONGEST_CPU_SECONDS = 30, 5  # A GPU's first call may spend seconds on choosing kernels.


@dataclass(frozen=True)
class Cost:
    seconds: float
    disk: int = 0
    setup: float = 0.0
    """The part of `seconds` that does not grow with the stage's count."""


@dataclass(frozen=True)
class Timer:
    device: torch.device

    def seconds(self, work: Callable[[], object], repeat: bool = True) -> float:
        """The median seconds of `work` after its first call, which warms up. Ranks make the same number of calls."""
        times, longest = [self._once(work)], _LONGEST_CPU_SECONDS if self.device.type == "cpu" else _LONGEST_SECONDS
        while repeat and (len(times) < 3 or sum(times[1:]) < TIMING_SECONDS) and sum(times) < longest:
            times.append(self._once(work))
        return statistics.median(times[1:] or times)

    def a_pass(self, model: Model, most_rows: int) -> float:
        """The seconds that the ranks together take for one row and one step of sampling."""
        rows = range(min(model.batch_size, most_rows))
        return self.seconds(lambda: model.rows(rows, 0, 2)) / (2 * len(rows)) / workers.count()

    def _once(self, work: Callable[[], object]) -> float:
        started = time.perf_counter()
        work()
        if self.device.type != "cpu":
            torch.accelerator.synchronize()
        return max(workers.gather(time.perf_counter() - started))
