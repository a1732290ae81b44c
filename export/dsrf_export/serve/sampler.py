"""Serving an export."""

import math
import operator
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from dsrf.errors import InputError
from dsrf.schema.columns import as_numbers, number_from
from dsrf.schema.columns.frames import to_pandas
from dsrf.schema.conditions import Conditions, as_input, requested
from dsrf.schema.labels import Label, class_numbers
from dsrf_export.serve.metadata import Metadata
from dsrf_export.serve.noise import draw_source
from dsrf_export.serve.runtime import Feeds, Session


class Sampler:
    """An export, loaded once. It holds no state between calls, so threads may share it.

    `device` is "cpu", "cuda[:N]", "tensorrt[:N]" or "auto", and `provider` names what really runs. `threads` caps
    the CPU threads of one call; by default onnxruntime takes one for each core.
    """

    def __init__(self, path: str | Path, device: str = "cpu", threads: int | None = None) -> None:
        self._session = Session(Path(path), device, None if threads is None else _whole("thread count", threads, 1))
        self.provider = self._session.provider
        self.metadata = self._session.metadata(Path(path))
        self._schema = self.metadata.schema
        self._batch_size = default_batch_size(self.metadata, self._session.on_gpu)
        if self.metadata.steps is None:
            raise InputError(
                f"{path} holds the velocity v(t, x), for a caller's own loop. To sample, export without --velocity."
            )

    def sample(
        self, count: int, seed: int = 0, label: Label = None, batch_size: int | None = None, given: Any = None
    ) -> np.ndarray:
        """uint8 images `(count, H, W, C)`, or float32 points, arrays or a table's numbers, in their own units.

        Row `i` depends on `seed`, `i` and its class alone. A conditional model's rows take the classes of `label`
        (one or several, by name or number) in turn; by default, all classes. A model that takes a condition draws
        `count` samples for each of those `given`, one after another: an array, or for columns a DataFrame or a dict.
        """
        return np.concatenate(list(self.batches(count, seed, label, batch_size, given)))

    def batches(
        self, count: int, seed: int = 0, label: Label = None, batch_size: int | None = None, given: Any = None
    ) -> Iterator[np.ndarray]:
        """The rows of `sample`, made one batch at a time. Wrong arguments raise here, not at the first batch."""
        batches = self.row_batches(count, seed, label, batch_size, given)
        return (as_numbers(rows, self._schema) for rows in batches) if self._schema else batches

    def frame(
        self, count: int, seed: int = 0, label: Label = None, batch_size: int | None = None, given: Any = None
    ) -> Any:
        """A typed table's samples with all their columns, as a pandas DataFrame."""
        return to_pandas(np.concatenate(list(self.row_batches(count, seed, label, batch_size, given))), self._schema)

    def row_batches(
        self, count: int, seed: int = 0, label: Label = None, batch_size: int | None = None, given: Any = None
    ) -> Iterator[np.ndarray]:
        """As `batches`, but a typed table comes whole, as the float64 cells of `metadata.schema`."""
        conditions = requested(given, self.metadata.condition, count := _whole("count", count, 1))
        total = count * conditions.count if conditions else count
        rows = range(_whole("count", total, 1, below=2**32))  # A row's number is one word of its Philox counter.
        seed = _whole("seed", seed, 0)
        size = self._batch_size if batch_size is None else _whole("batch size", batch_size, 1)
        classes = class_numbers(label, self.metadata.classes, self.metadata.lineage)
        parts = (rows[start : start + size] for start in rows[::size])
        fed = ((part, feeds_for(self.metadata, seed, part, classes)) for part in parts)
        return (self._rows(part, feeds, conditions) for part, feeds in (_ahead(fed) if self._session.on_gpu else fed))

    def _rows(self, rows: range, feeds: Feeds, conditions: Conditions | None) -> np.ndarray:
        given = conditions.of(rows) if conditions else None
        made = self._session.run(feeds if given is None else feeds | {"condition": as_input(given)})
        if given is not None and (places := self.metadata.space.get("given")):
            # The digits that float32 has cost a time or a large number.
            lost = np.abs(made[:, places] - given) <= np.spacing(np.abs(as_input(given)))
            made[:, places] = np.where(lost, given, made[:, places])
        return number_from(rows.start, made, self._schema) if self._schema else made


def _ahead(items: Iterator[tuple[range, Feeds]]) -> Iterator[tuple[range, Feeds]]:
    """While a GPU works on one batch, the CPU draws the noise of the next."""
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(next, items, None)
        while item := pending.result():
            pending = pool.submit(next, items, None)
            yield item


def feeds_for(metadata: Metadata, seed: int, rows: range, classes: tuple[int, ...]) -> Feeds:
    """The inputs that make `rows`, whose labels cycle through `classes`."""
    feeds = {"noise": draw_source(metadata.source, metadata.shape, seed, rows)}
    if classes:
        feeds["label"] = np.array(classes, np.int64)[np.arange(rows.start, rows.stop) % len(classes)]
    return feeds


def default_batch_size(metadata: Metadata, on_gpu: bool = False) -> int:
    """A CPU is quickest while the activations fit its caches: 16 colour images of 32 x 32, or 1,024 small rows."""
    rows = min(1024, math.ceil(16 * 3072 / math.prod(metadata.shape)))
    return 8 * rows if on_gpu else rows


def _whole(name: str, value: int, least: int, below: int = 2**63) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise InputError(f"The {name} is {value!r}, but it must be a whole number.") from None
    if not least <= number < below:
        limit = f"at least {least}" if number < least else f"below {below:,}"
        raise InputError(f"The {name} is {number}, but it must be {limit}.")
    return number
