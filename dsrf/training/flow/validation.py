"""Early stopping. A large condition tells every row from the others, so a network can memorise each row's own noise."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from dsrf.models.model import Model
from dsrf.models.weights import copy_network
from dsrf.progress import note
from dsrf.training.flow.batches import Batch, Batches
from dsrf.training.flow.loss import FlowLoss
from dsrf.training.flow.trainer import FlowTrainer
from dsrf.training.learner import under

_EVERY = 100
_EARLY_STEPS = (10, 20, 40, 70)  # On small data, a step may be a whole epoch.
_ROWS = 2048  # Rows repeat, with other noises and times, if there are fewer.


class ValidatedTrainer(FlowTrainer):
    """Its result is the EMA at the step at which that had the lowest loss on `validation`."""

    def __init__(
        self, model: Model, batches: Batches, loss: FlowLoss, seed: int, micro_batch: int | None, validation: Batches
    ) -> None:
        super().__init__(model, batches, loss, seed, micro_batch)
        self._validation, self._best = validation, copy_network(model)
        self._lowest, self._best_step = math.inf, 0

    def advance(self, drawn: tuple[Batch, Tensor]) -> Tensor:
        loss = super().advance(drawn)
        is_due = self.step % _EVERY == 0 or self.step in _EARLY_STEPS
        if is_due and (found := self._validation_loss()) < self._lowest:
            self._best.load_state_dict(self.model.state_dict())
            self._lowest, self._best_step = found, self.step
        return loss

    def result(self) -> Model:
        if self._validation_loss() <= self._lowest:
            return self.model
        note(f"The loss on the validation rows was lowest at step {self._best_step:,}, so those weights are kept.")
        return self._best

    def state(self) -> dict[str, Tensor]:
        best = {f"best.{name}": tensor for name, tensor in self._best.state_dict().items()}
        return super().state() | best | {"lowest": torch.tensor([self._lowest, self._best_step], dtype=torch.float64)}

    def restore(self, tensors: Mapping[str, Tensor], step: int) -> None:
        super().restore(tensors, step)
        self._best.load_state_dict(under("best.", tensors))
        self._lowest, self._best_step = tensors["lowest"][0].item(), int(tensors["lowest"][1])

    @torch.no_grad()
    def _validation_loss(self) -> float:
        """The same noises and times at every call, so that only the weights differ."""
        random, device, total = np.random.default_rng(self._seed), self.model.device, 0.0
        for start in range(0, _ROWS, size := self._micro_batch):
            batch = self._validation.take(np.arange(start, start + size) % len(self._validation), random)
            times = self._loss.draw_times(size, random).to(device)
            total += self._loss.row_losses(self.model.network, batch.part(slice(None), device), times).mean().item()
        return total / math.ceil(_ROWS / size)
