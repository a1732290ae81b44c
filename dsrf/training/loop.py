"""The training loop: resume, step, keep checkpoints, and finish with a model file."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from dsrf import workers
from dsrf.errors import DsrfError
from dsrf.interrupts import StopRequest
from dsrf.models.files import MODEL, save_model
from dsrf.models.model import Model
from dsrf.progress import Task, note, warn
from dsrf.settings import Record
from dsrf.store.atomic import remove_partial_files
from dsrf.store.conflicts import refuse_changes
from dsrf.store.formats import DamagedFileError
from dsrf.store.locks import sole_writer
from dsrf.store.tensors import read_description, read_tensors
from dsrf.training.checkpoints import CHECKPOINT, Checkpoints, identity_changes
from dsrf.training.log import TrainingLog
from dsrf.training.settings import Resources
from dsrf.training.trainer import Drawn, Trainer

_LOG_EVERY = 50
_PREVIEW_SECONDS = 20


@dataclass(frozen=True)
class TrainingLoop:
    """Trains the model file `out`, and works in `folder`.

    `identity` is all that decides the weights. It is also the last record of the model's lineage, which is how finished
    work is recognised. The leader shows `preview` the model so far, now and then and at the end.
    """

    out: Path
    folder: Path
    identity: Record
    resources: Resources
    preview: Callable[[Model], None] | None = None

    def fit(self, make_trainer: Callable[[], Trainer], overwrite: bool = False) -> None:
        """Train whatever is left to train."""
        with sole_writer(self.folder):
            if workers.on_leader(lambda: self._is_finished(overwrite)):
                note(f"{self.out} is trained already.")
                return
            checkpoint = workers.on_leader(lambda: self._checkpoint_to_resume(overwrite))
            trainer, seconds = make_trainer(), 0.0
            if checkpoint:
                tensors, description = read_tensors(checkpoint, CHECKPOINT)
                trainer.restore(tensors, description["step"])
                seconds = description["seconds"]
                del tensors
                note(f"Resuming {self.out.stem} at step {trainer.step:,} of {trainer.settings.iters:,}.")
            self._run(trainer, time.monotonic() - seconds)
            workers.on_leader(lambda: save_model(trainer.result(), self.out))

    def differs(self, overwrite: bool) -> bool:
        """Whether `fit` would extend or replace stored work. This reads only the files' headers, and writes nothing."""
        found = []
        with suppress(DamagedFileError):
            stored = read_description(self.out, MODEL)["spec"]["lineage"][-1]
            if stored == self.identity:
                return False
            found.append((self.out, stored, stored.get("iters", 0)))
        for path in Checkpoints(self.folder).files("checkpoint")[-1:]:
            with suppress(DamagedFileError):
                found.append((path, (description := read_description(path, CHECKPOINT))["job"], description["step"]))
        for path, stored, steps in [] if overwrite else found:
            refuse_changes(path, identity_changes(stored, self.identity, steps))
        return any(stored != self.identity for _, stored, _ in found)

    def _is_finished(self, overwrite: bool) -> bool:
        remove_partial_files(self.out.parent, self.out.name)
        if not self.out.exists():
            return False
        try:
            stored = read_tensors(self.out, MODEL)[1]["spec"]["lineage"][-1]
        except DamagedFileError as error:
            warn(f"{error.finding} It will be made again from its checkpoint.")
            return False
        if not overwrite:
            refuse_changes(self.out, identity_changes(stored, self.identity, stored.get("iters", 0)))
        return stored == self.identity

    def _checkpoint_to_resume(self, overwrite: bool) -> Path | None:
        checkpoints = Checkpoints(self.folder)
        if not (newest := checkpoints.newest_sound()):
            return None
        path, description = newest
        changes = list(identity_changes(description["job"], self.identity, description["step"]))
        if changes and overwrite:
            checkpoints.clear()
            return None
        refuse_changes(path, changes)
        return path

    def _run(self, trainer: Trainer, began: float) -> None:
        checkpoints, iters = Checkpoints(self.folder), trainer.settings.iters
        saved = logged = previewed = time.monotonic()
        losses = _Losses(trainer)

        def save() -> None:
            workers.on_leader(lambda: checkpoints.save(trainer, self.identity, time.monotonic() - began))

        def snapshot() -> Path:
            kept = trainer.settings.snapshots_kept
            return workers.on_leader(lambda: checkpoints.snapshot(trainer.model, trainer.step, kept))

        def check() -> None:
            if step := losses.read():
                raise DsrfError(
                    f"The loss of {self.out.stem} turned non-finite at step {step:,}. The last good weights are in "
                    f"{snapshot()}. Lower lr, or set precision to fp32, and pass --overwrite."
                )

        with ExitStack() as stack:
            stop = stack.enter_context(StopRequest())
            stack.enter_context(trainer.fast_arithmetic())
            stack.callback(checkpoints.wait)  # However the loop ends, no write outlives the folder's lock.
            log = stack.enter_context(closing(TrainingLog(self.folder, trainer.step))) if workers.is_leader() else None
            task = stack.enter_context(Task(f"Training {self.out.stem}", iters, "steps", trainer.step))
            for drawn in _upcoming(trainer):
                losses.unread.append(trainer.advance(drawn))
                detail = None
                if trainer.step % _LOG_EVERY == 0 or trainer.step == iters:
                    check()
                    now, lr = time.monotonic(), trainer.settings.learning_rate(trainer.step - 1)
                    loss, steps = losses.take_mean()
                    if log:
                        rate = steps / max(now - logged, 1e-9)
                        log.write(trainer.step, loss=loss, lr=lr, steps_per_second=rate, seconds=now - began)
                    logged, detail = now, f"loss {loss:.4g}"
                    is_due = now - previewed >= _PREVIEW_SECONDS or trainer.step == iters
                    if self.preview and is_due and workers.is_leader():
                        self.preview(trainer.model)
                        previewed = time.monotonic()
                task.advance(detail=detail)
                if trainer.settings.snapshot_every and trainer.step % trainer.settings.snapshot_every == 0:
                    snapshot()
                # Ranks have their own clocks and get signals at their own times, so they vote.
                waited = time.monotonic() - saved
                stopping, due = workers.total(stop.signal_number, waited >= self.resources.save_seconds)
                if stopping or due or trainer.step == iters:
                    check()
                    save()
                    saved = time.monotonic()
                if stopping or trainer.step == iters:
                    workers.on_leader(checkpoints.wait)
                if stopping:
                    raise stop.interruption()


class _Losses:
    """The losses since the last log. They stay on the device until they are needed, since reading one waits for it."""

    def __init__(self, trainer: Trainer) -> None:
        self.unread: list[Tensor] = []
        self._trainer = trainer
        self._values: list[float] = []

    def read(self) -> int | None:
        """Bring them to the host, as means over the ranks. Returns the first step whose loss is not finite, if any."""
        if not self.unread:
            return None
        values = [total / workers.count() for total in workers.total(*torch.stack(self.unread).tolist())]
        self.unread, self._values = [], self._values + values
        steps = enumerate(values, self._trainer.step - len(values) + 1)
        return next((step for step, value in steps if not math.isfinite(value)), None)

    def take_mean(self) -> tuple[float, int]:
        """The mean of those that were read, and their count. The next mean starts afresh."""
        values, self._values = self._values, []
        return sum(values) / len(values), len(values)


def _upcoming(trainer: Trainer[Drawn]) -> Iterator[Drawn]:
    """The batches still to come. While an accelerator computes, the CPU draws the next one."""
    steps = range(trainer.step, trainer.settings.iters)
    if trainer.model.device.type == "cpu" or not steps:
        yield from map(trainer.draw, steps)
        return
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(trainer.draw, steps[0])
        for step in steps:
            current, pending = pending.result(), pool.submit(trainer.draw, step + 1)
            yield current
