"""What the training loop asks of a stage."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Generic, TypeVar

import torch
from torch import Tensor

from dsrf import workers
from dsrf.devices import has_bf16, is_out_of_memory, seeded
from dsrf.errors import DsrfError, InputError
from dsrf.models.model import Model
from dsrf.progress import note
from dsrf.seeds import derive_seed
from dsrf.training.cpu import fast_cpu_steps
from dsrf.training.cuda_graph import StepGraph, is_wanted
from dsrf.training.learner import Learner, under
from dsrf.training.settings import TrainingSettings

Drawn = TypeVar("Drawn")

_WORTH_THREADS = 50_000_000  # Weights times rows.
_CPU_PASS_VALUES = 2**19  # benchmarks/large_rows.py shows the memory that this leads to.


class Trainer(ABC, Generic[Drawn]):
    """Owns a stage's networks, optimizers, batches and loss. `model` always holds the result so far.

    `learner` trains the model's own network. Any others, such as a discriminator, go into `others` under a name, and
    checkpoints then hold them too.
    """

    def __init__(self, model: Model, settings: TrainingSettings) -> None:
        self.model, self.settings, self.step = model.eval(), settings, 0
        bf16 = all(workers.gather(has_bf16(model.device)))  # Ranks that computed differently would drift apart.
        self.learner = Learner(model.network, settings, model.spec.space.mixed_precision, bf16)
        self.others: dict[str, Learner] = {}
        self.own_rows = _own_rows(settings.batch_size)
        self._graph: StepGraph[Drawn] | None = None
        self._seed = 0

    @abstractmethod
    def draw(self, step: int) -> Drawn:
        """What `step` trains on, as a function of the seed and the step. It may be drawn ahead, on another thread."""

    @abstractmethod
    def learn(self, drawn: Drawn) -> Tensor:
        """Update the learners, and return this rank's loss as `Learner.update` does."""

    def advance(self, drawn: Drawn) -> Tensor:
        if self._graph:
            for learner in (self.learner, *self.others.values()):
                learner.schedule(self.step)
            with self.seeded_pass(0):
                loss = self._graph(drawn)
        else:
            with workers.watching_peers():
                loss = self.learn(drawn)
        self.step += 1
        return loss

    def seeded_pass(self, first_row: int) -> AbstractContextManager[None]:
        """Seeds the network's own draws, such as dropout, in this step's pass that starts at a row of the batch."""
        return seeded(self.learner.device, derive_seed(self._seed, "dropout", self.step, first_row))

    def use_cuda_graph(self, micro_batch: int) -> None:
        """Replay `learn` from now on, if a step is one pass on one GPU and all of its code is dsrf's own.

        Someone else's network or autoencoder may draw or choose in Python, which a graph would silently freeze.
        """
        spec, parts = self.model.spec, self.model.network.modules()
        is_own = all(type(part).__module__.startswith(("dsrf.", "torch.nn.")) for part in parts)
        is_own = is_own and (spec.is_student or not spec.is_imported)
        if self.learner.fits_cuda_graph and micro_batch >= self.settings.batch_size and is_own and is_wanted():
            self._graph = StepGraph(self.learn, self.learner.device)

    def result(self) -> Model:
        """The model to keep once the last step is done."""
        return self.model

    def state(self) -> dict[str, Tensor]:
        tensors = self.learner.state()
        for name, learner in self.others.items():
            tensors |= {f"{name}.{key}": tensor for key, tensor in learner.state().items()}
        return tensors

    def restore(self, tensors: Mapping[str, Tensor], step: int) -> None:
        self.learner.restore(tensors)
        for name, learner in self.others.items():
            learner.restore(under(f"{name}.", tensors))
        self.step = step

    def fast_arithmetic(self) -> AbstractContextManager[None]:
        if self.model.device.type != "cpu":
            return nullcontext()
        products = sum(weight.numel() for weight in self.learner.weights) * len(self.own_rows)
        return fast_cpu_steps(one_thread=not self.model.spec.space.mixed_precision and products < _WORTH_THREADS)

    def fitting_micro_batch(self, most: int | None, backward: Callable[[int], object]) -> int:
        """The rows in one pass: `most`, by default all, halved until `backward(rows)` fits in memory.

        This comes before the ranks are tied together, since running out of memory would then hang the others.
        A CPU gives no error to halve on, as the system swaps or kills the process, so there the rows' size sets a cap.
        """
        if most is None and self.model.device.type == "cpu":
            most = max(1, _CPU_PASS_VALUES // self.model.row_values)
        size = wanted = min(most or len(self.own_rows), len(self.own_rows))
        workers.connect(self.model.device)
        # Stands in for Adam's two moments and the ranks' joined gradients, which do not exist yet.
        reserve = [torch.empty_like(weight) for weight in self.learner.weights * 3]
        while size:
            try:
                backward(size)
            except RuntimeError as error:
                if not is_out_of_memory(error):
                    raise
                size //= 2
                continue
            del reserve
            if self.model.device.type == "cuda":
                torch.cuda.empty_cache()  # NCCL cannot use what lies in PyTorch's cache.
            if size < wanted:
                note(f"The batch does not fit in memory, so gradients accumulate over passes of {size} rows.")
            return size
        raise DsrfError("Not even one row fits in the device's memory. Use a smaller network or a larger device.")


def _own_rows(batch_size: int) -> range:
    rank, count = workers.rank(), workers.count()
    if batch_size < count:
        raise InputError(f"A batch of {batch_size} cannot be split over {count} workers. Raise batch_size.")
    return range(batch_size * rank // count, batch_size * (rank + 1) // count)
