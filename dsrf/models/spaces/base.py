"""What every codec and every space gives."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from dsrf.schema.axes import Lengths


class Codec(ABC):
    """A fixed map from rows in the data's own units to the states that a network reads. An input needs no more."""

    name: str
    mirrorable: ClassVar[bool] = False
    """Whether a state that is flipped along its last axis is a state too."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one state."""

    @property
    @abstractmethod
    def row_shape(self) -> tuple[int, ...]:
        """The shape of one row, as a dataset holds it."""

    @property
    def row_dtype(self) -> str:
        """The dtype in which an export takes the rows."""
        return "float32"

    def resized(self, lengths: Lengths) -> Self:
        """The codec of rows whose free axes, if it has any, have these lengths."""
        return self

    @abstractmethod
    def encode(self, rows: Tensor, random: np.random.Generator | None = None) -> Tensor:
        """The states of `rows`. Where many states stand for one row, `random` picks one; without it, the middle one.

        An export holds the encoder of each input, so `torch.export` must be able to trace it.
        """

    @abstractmethod
    def dummy_rows(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Rows that are valid and mean nothing, for timing and for checks."""


class Space(Codec):
    """A codec that decodes too, so that a flow can generate its rows. Its states are float32."""

    mixed_precision: ClassVar[bool] = False
    """Whether the states bear 16-bit arithmetic, and their networks are large enough to gain by it."""

    @abstractmethod
    def decode(self, states: Tensor) -> Tensor:
        """The rows of `states`. Scores, samples and exports share this decoder, so it must be traceable too."""

    @property
    def carried(self) -> tuple[str, ...]:
        """The names of the inputs that decoding needs: rows hold them as they were given, or are relative to them."""
        return ()

    def encode_with(
        self, rows: Tensor, values: Mapping[str, Tensor], random: np.random.Generator | None = None
    ) -> Tensor:
        """`encode`, with the `values` of the inputs that are `carried`."""
        return self.encode(rows, random)

    def decode_with(self, states: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        """`decode`, with the `values` of the inputs that are `carried`."""
        return self.decode(states)

    def dummy_rows(self, random: np.random.Generator, count: int) -> np.ndarray:
        return self.decode(torch.from_numpy(random.standard_normal((count, *self.shape), np.float32))).numpy()

    def mask(self, valid: Tensor) -> Tensor:
        """`valid` `(n, steps)` marks places on the rows' first axis. The result marks them in the states."""
        return valid.view(*valid.shape, *[1] * (len(self.shape) - 1))

    def counted(self, values: Mapping[str, Tensor]) -> Tensor | None:
        """Which values of the states are generated for these inputs, if not all. It broadcasts to the states."""
        return None

    def numbered(self, rows: np.ndarray, first: int) -> np.ndarray:
        """A decoded batch that starts at the row `first`. A table's ids count on from there."""
        return rows

    def outputs(self, rows: Tensor) -> dict[str, Tensor]:
        """An export's outputs by name: first `sample`, and last the whole rows. It is traced too."""
        return {"sample": rows}

    def normalized_error(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The absolute error of each value of `rows`, in units in which the data's std is about 1."""
        return np.abs(rows.astype(np.float64) - others)
