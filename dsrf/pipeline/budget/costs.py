"""The cost of a stage, and the timing of small pieces of its work."""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch

from dsrf import workers
from dsrf.models.model import Model
from dsrf.models.spaces import Latents

PASSES_PER_TRAINING_ROW = 3  # One forward, and a backward for the states and one for the weights.
PASSES_PER_PLAIN_PAIR = 20
MAX_PAIR_GROWTH = 2  # Over the sized count, when a cheaper solver turns out to be accurate enough.
TIMING_SECONDS = 1.0
_TIMED_PIXELS = 2**15
_MAX_CALLS = 200  # They settle a median, and work that takes microseconds would get tens of thousands.
_LONGEST_SECONDS, _LONGEST_CPU_SECONDS = 30, 5  # A GPU's first call may spend seconds on choosing kernels.


@dataclass(frozen=True)
class Work:
    """A part of a stage that takes `each` seconds for each of the `count` that `setting` gives."""

    setting: str
    count: int
    each: float
    max_share: float | None = None
    """If given, sizing does not scale the count. It only lowers it to this share of the time, or to `min_count`."""
    min_count: int = 1
    max_count: int | None = None
    """More than this are of no use. Sizing lowers a larger count to it, and does not scale that."""
    disk_each: int = 0
    """The bytes that each takes on the run's disk."""

    @property
    def seconds(self) -> float:
        return self.count * self.each


@dataclass(frozen=True)
class Cost:
    work: Sequence[Work] = ()
    fixed: float = 0.0
    disk: int = 0

    @property
    def seconds(self) -> float:
        return self.fixed + sum(part.seconds for part in self.work)


@dataclass(frozen=True)
class Timer:
    device: torch.device

    def seconds(self, work: Callable[[], object], repeat: bool = True) -> float:
        """The median seconds of `work` after its first call, which warms up. Ranks make the same number of calls."""
        times, longest = [self._once(work)], _LONGEST_CPU_SECONDS if self.device.type == "cpu" else _LONGEST_SECONDS
        most = _MAX_CALLS if repeat else 1
        while len(times) < most and (len(times) < 3 or sum(times[1:]) < TIMING_SECONDS) and sum(times) < longest:
            times.append(self._once(work))
        return statistics.median(times[1:] or times)

    def seconds_per_pass(self, model: Model, most_rows: int) -> float:
        """The seconds that the ranks together take for one row and one step of sampling, without the decoder."""
        rows = range(min(model.batch_size, most_rows))
        generator, inputs = model.generator(model.spec.distilled_steps or 2), model.spec.dummy_values(rows)
        sample = torch.no_grad()(lambda: generator.states(model.noise(0, rows), model.spec.batch(inputs, model.device)))
        return self.seconds(sample) / (generator.steps * len(rows)) / workers.count()

    def seconds_per_decoding(self, model: Model) -> float:
        """The same for an autoencoder's decoder. Any other costs next to nothing."""
        if not isinstance(space := model.spec.space, Latents):
            return 0
        states = model.noise(0, range(max(1, min(model.batch_size, _TIMED_PIXELS // math.prod(space.row_shape[:2])))))
        return self.seconds(lambda: space.decode(states)) / len(states) / workers.count()

    def _once(self, work: Callable[[], object]) -> float:
        started = time.perf_counter()
        work()
        if self.device.type != "cpu":
            torch.accelerator.synchronize()
        return max(workers.gather(time.perf_counter() - started))
