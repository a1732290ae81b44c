"""Regression on a coupling. Base training, reflow and distillation differ only in their batches and their times."""

import numpy as np
import torch
from torch import Tensor

from dsrf import workers
from dsrf.devices import upload
from dsrf.models.model import Model
from dsrf.seeds import derive_seed
from dsrf.training.flow.batches import Batch, Batches, Shuffle
from dsrf.training.flow.loss import FlowLoss
from dsrf.training.trainer import Trainer


class FlowTrainer(Trainer[tuple[Batch, Tensor]]):
    def __init__(
        self, model: Model, batches: Batches, loss: FlowLoss, seed: int, micro_batch: int | None = None
    ) -> None:
        super().__init__(model, loss.settings)
        self._batches, self._loss, self._seed = batches, loss, seed
        self._shuffle = Shuffle(len(batches), derive_seed(seed, "order"))
        self._micro_batch = self.fitting_micro_batch(micro_batch, lambda size: self._backward(*self.draw(0), size))
        self.learner.share_gradients()
        if loss.features is None:
            self.use_cuda_graph(self._micro_batch)

    def draw(self, step: int) -> tuple[Batch, Tensor]:
        """This rank's rows of the batch of `step` and their times, on the CPU. No rank count changes that batch."""
        size, rows = self.settings.batch_size, slice(self.own_rows.start, self.own_rows.stop)
        random = np.random.default_rng([self._seed, step])
        batch = self._batches.take(self._shuffle.indices(step * size, size), random, rows)
        return batch, self._loss.draw_times(size, random)[rows]

    def learn(self, drawn: tuple[Batch, Tensor]) -> Tensor:
        return self.learner.update(self.step, self._backward(*drawn, self._micro_batch))

    def _backward(self, batch: Batch, t: Tensor, micro_batch: int) -> Tensor:
        """Accumulate this rank's gradient, weighted so that the mean over ranks is the whole batch's."""
        device = self.learner.device
        total = torch.zeros((), device=device)
        for start in range(0, len(t), micro_batch):
            rows = slice(start, start + micro_batch)
            part, times = batch.part(rows, device), upload(t[rows], device)
            with self.seeded_pass(self.own_rows[start]):
                losses = self.learner.call(self._loss.row_losses, part, times)
                loss = losses.sum() * (workers.count() / self.settings.batch_size)
                self.learner.backward(loss)
            total += loss.detach()
        return total
