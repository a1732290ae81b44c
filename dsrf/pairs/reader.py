"""Reading pairs together with their inputs. A pair holds the number of the data's row that has its conditions."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dsrf.compat.models import unpack_condition
from dsrf.data import Dataset
from dsrf.errors import InputError
from dsrf.models.inputs import InputBatch
from dsrf.models.model import Model
from dsrf.models.spec import ModelSpec
from dsrf.pairs.contexts import contexts_of
from dsrf.schema.inputs import CONDITION, LABEL
from dsrf.store.couplings import Coupling
from dsrf.store.shard_reader import ShardReader


class PairReader:
    """`open_data` gives the training rows. It is called only if the pairs refer to them.

    With an `encoder`, the inputs come as the context that this stored model makes of them.
    """

    def __init__(
        self, coupling: Coupling, spec: ModelSpec, open_data: Callable[[], Dataset | None], encoder: Model | None = None
    ) -> None:
        self._coupling, self._spec, self._open_data = coupling, spec, open_data
        self._contexts = contexts_of(encoder, self._data) if encoder else None
        self._shards = ShardReader(coupling)

    def __len__(self) -> int:
        return len(self._shards)

    def take(self, indices: np.ndarray) -> tuple[Tensor, Tensor, InputBatch]:
        """`x0`, `x1` and the inputs of the pairs at `indices`, on the CPU."""
        stored = self._shards.take(indices)
        x0, x1 = torch.from_numpy(stored["x0"]), torch.from_numpy(stored["x1"])
        if self._contexts:
            return x0, x1, self._contexts(stored["row"])
        values = self._data.inputs(stored["row"]) if "row" in stored else {}
        if LABEL not in stored or self._spec.classes:
            return x0, x1, self._spec.batch(values | stored if LABEL in stored else values)
        # Shards of version 1 hold the states themselves. A resumed coupling may have shards of both kinds.
        states, lacking = unpack_condition(torch.from_numpy(stored[LABEL]), self._spec.inputs[0].codec.shape)
        if values:
            states[CONDITION][lacking[CONDITION]] = self._spec.batch(values).states[CONDITION][lacking[CONDITION]]
        return x0, x1, InputBatch(states)

    def path(self, indices: np.ndarray) -> Tensor:
        """The states `(rows, segments - 1, *shape)` between the segments of those pairs."""
        return torch.from_numpy(self._shards.take(indices)["path"])

    @cached_property
    def _data(self) -> Dataset:
        data = self._open_data()
        if data is None or data.fingerprint != self._coupling.origin["data"]:
            raise InputError(
                f"The pairs in {self._coupling.folder} refer to the rows that they were made for, and this run's data "
                "is not those rows. Use the same data and holdout, or run `dsrf gen-pairs` in this run."
            )
        return data
