"""Serving an export."""

import itertools
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dsrf.errors import InputError
from dsrf.progress import note
from dsrf.schema.axes import counted, lengths_in, resized
from dsrf.schema.classes import Label
from dsrf.schema.columns import as_numbers, number_from
from dsrf.schema.columns.frames import to_pandas
from dsrf.schema.feeds import DEFAULT_SEED, Seeds, requested_batches, whole
from dsrf.schema.inputs import CONDITION, Values
from dsrf_export.serve.metadata import COUNT, Metadata
from dsrf_export.serve.noise import draw_source, spread
from dsrf_export.serve.runtime import Feeds, Session

T = TypeVar("T")


class Sampler:
    """An export, loaded once. No call changes the result of another, so threads may share it.

    `device` is "cpu", "cuda[:N]", "tensorrt[:N]" or "auto", and `provider` names what really runs. `threads` caps
    the CPU threads of one call; by default onnxruntime takes one for each core.
    """

    def __init__(self, path: str | Path, device: str = "cpu", threads: int | None = None) -> None:
        self._session = Session(Path(path), device, None if threads is None else whole("thread count", threads, 1))
        self.provider = self._session.provider
        self.metadata = self._session.metadata(Path(path))
        self._schema = self.metadata.schema
        self._batch_size = default_batch_size(self.metadata, self._session.on_gpu)
        self._seeds = Seeds(has_effect=self.metadata.noise == "input" and self.metadata.source["name"] != "data")
        if self.metadata.steps is None:
            raise InputError(
                f"{path} holds the velocity v(t, x), for a caller's own loop. To sample, export without --velocity."
            )
        if self.metadata.noise == "inside":
            note(f"{path} draws its own noise, so a seed has no effect on its samples.")

    def sample(
        self,
        count: int,
        seed: int | None = DEFAULT_SEED,
        label: Label = None,
        batch_size: int | None = None,
        given: Any = None,
    ) -> np.ndarray:
        """uint8 images `(count, H, W, C)`, or float32 points, arrays or a table's numbers, in their own units.

        Row `i` depends on `seed`, `i` and its class alone. A conditional model's rows take the classes of `label`
        (one or several, by name or number) in turn; by default, all classes. A model that takes a condition draws
        `count` samples for each of those `given`, one after another: an array, or for columns a DataFrame or a dict.
        Several conditions come as a dict by name, in which `label` may hold each one's class. A flow from data to
        data takes its sources as `given`. The seed is 0 unless given, and `seed=None` draws fresh noise.
        """
        return np.concatenate(list(self.batches(count, seed, label, batch_size, given)))

    def batches(
        self,
        count: int,
        seed: int | None = DEFAULT_SEED,
        label: Label = None,
        batch_size: int | None = None,
        given: Any = None,
    ) -> Iterator[np.ndarray]:
        """The rows of `sample`, made one batch at a time. Wrong arguments raise here, not at the first batch."""
        batches = self.row_batches(count, seed, label, batch_size, given)
        return (as_numbers(rows, self._schema) for rows in batches) if self._schema else batches

    def frame(
        self,
        count: int,
        seed: int | None = DEFAULT_SEED,
        label: Label = None,
        batch_size: int | None = None,
        given: Any = None,
    ) -> Any:
        """A typed table's samples with all their columns, as a pandas DataFrame."""
        return to_pandas(np.concatenate(list(self.row_batches(count, seed, label, batch_size, given))), self._schema)

    def row_batches(
        self,
        count: int,
        seed: int | None = DEFAULT_SEED,
        label: Label = None,
        batch_size: int | None = None,
        given: Any = None,
    ) -> Iterator[np.ndarray]:
        """As `batches`, but a typed table comes whole, as the float64 cells of `metadata.schema`."""
        size, seed = self._batch_size if batch_size is None else batch_size, self._seeds(seed)
        batches = requested_batches(self.metadata.inputs, count, label, given, size)
        fed = ((rows, values, feeds_for(self.metadata, seed, rows, values)) for rows, values in batches)
        return itertools.starmap(self._rows, _ahead(fed) if self._session.on_gpu else fed)

    def _rows(self, rows: range, values: Values, feeds: Feeds) -> np.ndarray:
        made = self._session.run(feeds)
        if places := self.metadata.space.get("given"):
            # The digits that float32 has cost a time or a large number.
            lost = np.abs(made[:, places] - values[CONDITION]) <= np.spacing(np.abs(feeds[CONDITION]))
            made[:, places] = np.where(lost, values[CONDITION], made[:, places])
        return number_from(rows.start, made, self._schema) if self._schema else made


def _ahead(items: Iterator[T]) -> Iterator[T]:
    """While a GPU works on one batch, the CPU draws the noise of the next."""
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(next, items, None)
        while item := pending.result():
            pending = pool.submit(next, items, None)
            yield item


def feeds_for(metadata: Metadata, seed: int, rows: range, values: Values) -> Feeds:
    """The noise of `rows`, and their `values` in each input's dtype."""
    inputs = {one.name: values[one.name].astype(one.dtype, copy=False) for one in metadata.inputs}
    if metadata.source["name"] == "data" and inputs:
        return inputs
    if metadata.noise == "inside":
        return inputs or {COUNT: np.array([len(rows)], np.int64)}
    space, lengths = metadata.space, lengths_in(inputs, {one.name: one.axes for one in metadata.inputs})
    noise = draw_source(metadata.source, resized(metadata.shape, space.get("axes", ()), lengths), seed, rows)
    mask = counted(inputs, space.get("padding_mask"), space.get("observed"), len(metadata.shape))
    return {"noise": noise if mask is None else spread(noise, mask), **inputs}


def default_batch_size(metadata: Metadata, on_gpu: bool = False) -> int:
    """A CPU is quickest while the activations fit its caches: 16 colour images of 32 x 32, or 1,024 small rows."""
    pictures = metadata.space.get("pictures")
    values = 3 * pictures["height"] * pictures["width"] if pictures else math.prod(metadata.shape)
    rows = min(1024, math.ceil(16 * 3072 / values))
    return 8 * rows if on_gpu else rows
