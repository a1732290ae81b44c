"""Results that a run can compute again, kept under a key of all that decides them."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from dsrf import workers
from dsrf.pipeline.run_folder import Run
from dsrf.progress import warn
from dsrf.settings import Record
from dsrf.store.formats import DamagedFileError, Format
from dsrf.store.tensors import read_tensors, write_tensors

RESULT = Format("result", 1)


class Results:
    def __init__(self, run: Run, kind: str, name: str) -> None:
        self.path = run.folder / kind / f"{name}.json"

    def stored(self) -> Record | None:
        """The file's "key", "seconds" and "value", whatever its key."""
        return _readable(lambda: RESULT.read_json(self.path)) if self.path.exists() else None

    def get(self, key: Record, compute: Callable[[], Any]) -> Any:
        """The stored value if it has this `key`; otherwise every rank computes, and the leader's value is kept."""
        stored = workers.on_leader(self.stored)
        if stored and stored.get("key") == key and "value" in stored:
            return stored["value"]
        started = time.monotonic()
        value = compute()

        def keep() -> Any:
            RESULT.write_json(self.path, {"key": key, "seconds": time.monotonic() - started, "value": value})
            return value

        return workers.on_leader(keep)

    def get_array(self, key: Record, compute: Callable[[], np.ndarray]) -> np.ndarray:
        path = self.path.with_suffix(".safetensors")
        stored = workers.on_leader(lambda: _readable(lambda: read_tensors(path, RESULT)) if path.exists() else None)
        if stored and stored[1]["key"] == key:
            return stored[0]["rows"].numpy()
        rows = compute()
        workers.on_leader(lambda: write_tensors(path, RESULT, {"rows": torch.from_numpy(rows)}, {"key": key}))
        return rows


def _readable(read: Callable[[], Any]) -> Any:
    try:
        return read()
    except DamagedFileError as error:
        warn(f"{error.finding} It will be computed again.")
        return None
