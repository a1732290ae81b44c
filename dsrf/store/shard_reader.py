"""Random access to a coupling's pairs through memory maps, so that its size does not matter."""

import json
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch

from dsrf.store.couplings import Coupling

_DTYPES = {"F32": "<f4", "I32": "<i4", "I64": "<i8"}
_OPEN_SHARDS = 16_384  # Linux allows a process 65,530 maps.


class ShardReader:
    def __init__(self, coupling: Coupling) -> None:
        shards = [shard for shard in coupling.shards if shard.pairs]
        self._paths = [coupling.folder / shard.file for shard in shards]
        self._starts = np.cumsum([0, *(shard.pairs for shard in shards)])
        self._mapped = lru_cache(_OPEN_SHARDS)(_map_tensors)

    def __len__(self) -> int:
        return int(self._starts[-1])

    def take(self, indices: np.ndarray) -> dict[str, np.ndarray]:
        """The stored tensors of the pairs at `indices`. One that only some shards have is 0 in the others."""
        owners = np.searchsorted(self._starts, indices, side="right") - 1
        taken: dict[str, np.ndarray] = {}
        for owner in np.unique(owners):
            here = owners == owner
            for name, array in self._mapped(self._paths[owner]).items():
                if name not in taken:
                    taken[name] = np.zeros((len(indices), *array.shape[1:]), array.dtype)
                taken[name][here] = array[indices[here] - self._starts[owner]]
        return taken


def _map_tensors(path: Path) -> dict[str, np.ndarray]:
    # The safetensors library reads slices only, and a shuffled batch needs scattered rows.
    # NumPy's maps would each hold a file descriptor, of which macOS allows a process 256.
    raw = torch.from_file(str(path), size=path.stat().st_size, dtype=torch.uint8).numpy()
    body = 8 + int(raw[:8].view("<u8")[0])
    header = json.loads(raw[8:body].tobytes())
    del header["__metadata__"]
    return {
        name: raw[body:][slice(*entry["data_offsets"])].view(_DTYPES[entry["dtype"]]).reshape(entry["shape"])
        for name, entry in header.items()
    }
