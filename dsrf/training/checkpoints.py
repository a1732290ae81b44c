"""A training job's checkpoints are safetensors files, and its snapshots are model files.

A checkpoint has the tensors `raw.*`, `ema.*`, `adam.*`, `muon.*` and, in fp16, `scaler.*`. A second network's are under
its name, as `critic.raw.*`. Early stopping adds its best weights as `best.*`, and their loss and step as `lowest`.
The metadata holds the job's settings, the step and a checksum. The schedule, the position in the data and every random
draw follow from the seed and the step.
"""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from torch import Tensor

from dsrf.models.files import save_model
from dsrf.models.model import Model
from dsrf.progress import warn
from dsrf.settings import Record, differences
from dsrf.store.atomic import write_bytes
from dsrf.store.formats import DamagedFileError, Format
from dsrf.store.tensors import read_tensors, write_tensors
from dsrf.training.trainer import Trainer

CHECKPOINT = Format("checkpoint", 1)
_CHECKPOINTS_KEPT = 2  # The newest, and one to fall back on.


def identity_changes(stored: Record, identity: Record, steps_done: int) -> Iterator[str]:
    """How `stored` differs from `identity`, leaving out an `iters` that the work so far does not depend on."""
    if identity["schedule"] == "constant" and identity["iters"] >= steps_done:
        stored = {**stored, "iters": identity["iters"]}
    for change in differences(stored, identity):
        if change.startswith("iters:"):
            shrinks = identity["iters"] < steps_done
            why = "it can only grow" if shrinks else "a cosine schedule depends on it from the start"
            change += f" ({why})"
        yield change


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._writer = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None
        self._pointer = folder / "newest-step"  # Without it, nothing would show that the newest one has gone missing.

    def newest_sound(self) -> tuple[Path, Record] | None:
        """The newest checkpoint that passes its checksum, and its description. Damaged ones are named and removed."""
        found = set(self.files("checkpoint"))
        if self._pointer.exists() and (step := self._pointer.read_bytes()).isdigit():
            found.add(self._path("checkpoint", int(step)))
        for path in sorted(found, reverse=True):
            try:
                return path, read_tensors(path, CHECKPOINT)[1]
            except DamagedFileError as error:
                warn(f"{error.finding} Training goes on from the state before it.")
                path.unlink(missing_ok=True)
        return None

    def save(self, trainer: Trainer, identity: Record, seconds: float) -> None:
        """Copy the state now, and write it while training goes on: a large network's takes many seconds."""
        self.wait()
        tensors = {name: tensor.to("cpu", copy=True) for name, tensor in trainer.state().items()}
        self._writing = self._writer.submit(
            self._write, tensors, {"job": identity, "step": trainer.step, "seconds": seconds}
        )

    def wait(self) -> None:
        """Return once the last checkpoint is on disk, or raise what kept it from getting there."""
        writing, self._writing = self._writing, None
        if writing:
            writing.result()

    def snapshot(self, model: Model, step: int, kept: int) -> Path:
        path = self._path("snapshot", step)
        save_model(model, path)
        self._prune("snapshot", kept)
        return path

    def clear(self) -> None:
        self._pointer.unlink(missing_ok=True)
        self._prune("checkpoint", 0)
        self._prune("snapshot", 0)

    def _write(self, tensors: dict[str, Tensor], description: Record) -> None:
        write_tensors(self._path("checkpoint", description["step"]), CHECKPOINT, tensors, description)
        write_bytes(self._pointer, str(description["step"]).encode())
        self._prune("checkpoint", _CHECKPOINTS_KEPT)

    def _path(self, kind: str, step: int) -> Path:
        return self.folder / f"{kind}-{step:09d}.safetensors"

    def files(self, kind: str) -> list[Path]:
        return sorted(self.folder.glob(f"{kind}-*.safetensors"))

    def _prune(self, kind: str, kept: int) -> None:
        for path in self.files(kind)[::-1][kept:]:
            path.unlink()
