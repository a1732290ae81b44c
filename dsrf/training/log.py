"""The record of a training job: JSON Lines always, and TensorBoard when it is installed."""

import importlib.util
import json
from pathlib import Path

from dsrf.settings import Record
from dsrf.store.atomic import explained_write, write_bytes

_LOG = "log.jsonl"


def read_log(folder: Path) -> list[Record]:
    """The entries of the log in `folder`, without the half-written line that a kill may leave."""
    path = folder / _LOG
    entries = []
    for line in path.read_bytes().splitlines() if path.exists() else []:
        try:
            entries.append(json.loads(line))
        except ValueError:
            continue
    return entries


class TrainingLog:
    def __init__(self, folder: Path, step: int) -> None:
        """Open the log for a job that goes on from `step`. Later entries belong to work that was lost."""
        self._path = folder / _LOG
        write_bytes(self._path, b"".join(_line(entry) for entry in read_log(folder) if entry["step"] <= step))
        self._board = None
        if importlib.util.find_spec("tensorboard"):
            from torch.utils.tensorboard import SummaryWriter

            with explained_write(folder):
                self._board = SummaryWriter(str(folder), purge_step=step + 1)

    def write(self, step: int, **values: float) -> None:
        with explained_write(self._path):
            with self._path.open("ab") as file:
                file.write(_line({"step": step, **values}))
            if self._board:
                for name, value in values.items():
                    self._board.add_scalar(name, value, step)

    def close(self) -> None:
        if self._board:
            with explained_write(self._path.parent):
                self._board.close()


def _line(entry: Record) -> bytes:
    return json.dumps(entry).encode() + b"\n"
