"""One optimizer step, and the state that it changes."""

import copy
import math
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from dsrf import workers
from dsrf.devices import seeded
from dsrf.errors import DsrfError, InputError
from dsrf.models.model import Model
from dsrf.progress import note
from dsrf.seeds import derive_seed
from dsrf.training.batches import Batch, Batches, Shuffle
from dsrf.training.cpu import fast_cpu_steps
from dsrf.training.objective import Objective
from dsrf.training.precision import autocast_type

_WORTH_THREADS = 50_000_000  # Weights times rows.


class Trainer:
    """Trains a copy of `model`'s network, and keeps that copy's moving average in `model` itself."""

    def __init__(
        self, model: Model, batches: Batches, objective: Objective, seed: int, micro_batch: int | None = None
    ) -> None:
        self.model, self.objective, self.settings = model, objective, objective.settings
        self.step = 0
        self._batches, self._seed, self._device = batches, seed, model.device
        self._shuffle = Shuffle(len(batches), derive_seed(seed, "order"))
        self._own_rows = _own_rows(self.settings.batch_size)
        self._autocast = autocast_type(self.settings.precision, self._device, images=len(model.shape) > 1)
        self._network = copy.deepcopy(model.network).train().requires_grad_(True)
        self._weights: list[Tensor] = list(self._network.parameters())
        self._averages: list[Tensor] = list(model.eval().requires_grad_(False).network.parameters())
        self._buffers = list(zip(model.network.buffers(), self._network.buffers(), strict=True))
        self._optimizer = torch.optim.Adam(self._weights, lr=self.settings.lr, fused=True)
        self._scaler = torch.amp.GradScaler(self._device.type, enabled=self._autocast == torch.float16)
        self._ddp: DistributedDataParallel | None = None
        self._micro_batch = self._fitting_micro_batch(min(micro_batch or len(self._own_rows), len(self._own_rows)))
        if workers.count() > 1:
            unused = any(weight.grad is None for weight in self._weights)
            self._ddp = DistributedDataParallel(self._network, find_unused_parameters=unused)

    def fast_arithmetic(self) -> AbstractContextManager[None]:
        if self._device.type != "cpu":
            return nullcontext()
        products = sum(weight.numel() for weight in self._weights) * len(self._own_rows)
        return fast_cpu_steps(one_thread=len(self.model.shape) == 1 and products < _WORTH_THREADS)

    def draw(self, step: int) -> tuple[Batch, Tensor]:
        """The whole batch of `step` and its times, on the CPU. Every rank draws the same, and uses its own rows."""
        size = self.settings.batch_size
        random = np.random.default_rng([self._seed, step])
        batch = self._batches.take(self._shuffle.indices(step * size, size), random)
        return batch, self.objective.draw_times(size, random)

    def advance(self, batch: Batch, t: Tensor) -> float:
        """Take one step and return its loss. If that or the gradient is not finite: NaN, and nothing changes."""
        with workers.watching_peers():
            own_loss = self._backward(batch, t, self._micro_batch)
        self._scaler.unscale_(self._optimizer)
        gradients = [weight.grad for weight in self._weights if weight.grad is not None]
        norms = torch.stack(torch._foreach_norm(gradients))
        own_value, norm = torch.stack([own_loss, norms.norm()]).tolist()  # The step's one wait for the device.
        loss = workers.total(own_value)[0] / workers.count()
        # The scaler expects fp16 gradients to overflow now and then, and skips those steps itself.
        if not math.isfinite(loss) or not (math.isfinite(norm) or self._scaler.is_enabled()):
            return math.nan
        if self.settings.clip and norm > self.settings.clip:
            torch._foreach_mul_(gradients, self.settings.clip / norm)
        self._optimizer.param_groups[0]["lr"] = self.settings.learning_rate(self.step)
        self._scaler.step(self._optimizer)
        self._scaler.update()
        self._average()
        self.step += 1
        return loss

    def state(self) -> dict[str, Tensor]:
        tensors = {f"raw.{name}": tensor for name, tensor in self._network.state_dict().items()}
        tensors |= {f"ema.{name}": tensor for name, tensor in self.model.network.state_dict().items()}
        for index, moments in self._optimizer.state_dict()["state"].items():
            tensors |= {f"adam.{index}.{name}": tensor for name, tensor in moments.items()}
        return tensors | {f"scaler.{name}": torch.tensor(value) for name, value in self._scaler.state_dict().items()}

    def restore(self, tensors: dict[str, Tensor], step: int) -> None:
        def under(prefix: str) -> dict[str, Tensor]:
            return {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}

        self._network.load_state_dict(under("raw."))
        self.model.network.load_state_dict(under("ema."))
        moments = {
            # Fused Adam walks raw memory, so a moment needs the strides of its weight.
            index: {
                name: torch.empty_like(weight).copy_(tensor) if name != "step" else tensor.clone()
                for name, tensor in stored.items()
            }
            for index, weight in enumerate(self._weights)
            if (stored := under(f"adam.{index}."))
        }
        self._optimizer.load_state_dict({**self._optimizer.state_dict(), "state": moments})
        if scaler := under("scaler."):
            self._scaler.load_state_dict({name: value.item() for name, value in scaler.items()})
        self.step = step

    def _backward(self, batch: Batch, t: Tensor, micro_batch: int) -> Tensor:
        """Accumulate this rank's gradient, weighted so that the mean over ranks is the whole batch's."""
        self._optimizer.zero_grad()
        total = torch.zeros((), device=self._device)
        for start in self._own_rows[::micro_batch]:
            rows = slice(start, min(start + micro_batch, self._own_rows.stop))
            x0, x1, times = (tensor[rows].to(self._device) for tensor in (batch.x0, batch.x1, t))
            label = None if batch.label is None else batch.label[rows].to(self._device)
            dropout = seeded(self._device, derive_seed(self._seed, "dropout", self.step, start))
            with dropout, self._ddp.no_sync() if self._ddp and rows.stop < self._own_rows.stop else nullcontext():
                with torch.autocast(self._device.type, self._autocast, enabled=self._autocast is not None):
                    losses = self.objective.row_losses(self._ddp or self._network, Batch(x0, x1, label), times)
                loss = losses.sum() * (workers.count() / self.settings.batch_size)
                self._scaler.scale(loss).backward()
            total += loss.detach()
        return total

    @torch.no_grad()
    def _average(self) -> None:
        torch._foreach_lerp_(self._averages, self._weights, 1 - self.settings.ema_decay(self.step))
        for kept, current in self._buffers:
            kept.copy_(current)

    def _fitting_micro_batch(self, wanted: int) -> int:
        """Try a pass before the ranks are tied together, since running out of memory would then hang the others."""
        size = wanted
        # Stands in for Adam's two moments and DDP's buckets, which do not exist yet.
        reserve = [torch.empty_like(weight) for weight in self._weights * 3]
        while size:
            try:
                self._backward(*self.draw(0), size)
            except torch.OutOfMemoryError:
                size //= 2
                continue
            del reserve
            if size < wanted:
                note(f"The batch does not fit in memory, so gradients accumulate over passes of {size} rows.")
            return size
        raise DsrfError("Not even one row fits in the device's memory. Use a smaller network or a larger device.")


def _own_rows(batch_size: int) -> range:
    rank, count = workers.rank(), workers.count()
    if batch_size < count:
        raise InputError(f"A batch of {batch_size} cannot be split over {count} workers. Raise batch_size.")
    return range(batch_size * rank // count, batch_size * (rank + 1) // count)
