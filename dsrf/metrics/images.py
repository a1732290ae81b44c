"""Scores for images: Frechet distance, KID, precision and recall on an extractor's features."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import torch

from dsrf.data import Dataset
from dsrf.devices import without_tf32
from dsrf.errors import DsrfError, InputError
from dsrf.metrics.features import load_extractor
from dsrf.metrics.frechet import KEPT_ROWS, Frechet, Statistics, gather
from dsrf.metrics.kid import KernelDistance
from dsrf.metrics.neighbours import precision_and_recall
from dsrf.metrics.scores import MIN_ROWS, Score, ScoreSettings, check_shape, half, pick_rows
from dsrf.models.spaces import Images
from dsrf.progress import Task, warn
from dsrf.store.cache import cache_folder
from dsrf.store.formats import Format
from dsrf.store.tensors import digest, read_tensors, write_tensors

_STATISTICS = Format("statistics", 1)
_BATCH_PIXELS = 2**21  # 23 images for Inception, 512 at 64 x 64.


class ImageScorer:
    """The reference is embedded on first use, so a worker that only embeds samples never pays for it."""

    def __init__(self, reference: Dataset, settings: ScoreSettings, device: torch.device, seed: int) -> None:
        self._data, self._device, self._seed = reference, device, seed
        self._rows = pick_rows(reference, settings.reference_count)
        self._extractor = load_extractor(settings.features, settings.weights, settings.size).to(device)
        height, width, channels = reference.row_shape
        self._space = Images(channels, height, width)
        self._batch_size = max(1, _BATCH_PIXELS // max(height * width, (self._extractor.size or 0) ** 2))
        self._floors: dict[int, float] = {}
        self._warned = False
        # Only the TensorFlow port's scores compare with published ones, so only they go by the plain names.
        self._suffix = "" if settings.features == "fid" else f"_{self._extractor.name}"
        self.primary = f"frechet{self._suffix}" if self._suffix else "fid"

    @torch.no_grad()
    @without_tf32()  # Features are cached, and compared across devices.
    def embed(self, rows: np.ndarray) -> np.ndarray:
        check_shape(rows, self._data.row_shape)
        if rows.dtype != np.uint8:
            raise InputError(f"Images are scored as uint8, and these are {rows.dtype}. Read them with dsrf.load_data.")
        batches = torch.from_numpy(rows.copy()).split(self._batch_size)
        features = [self._extractor(self._space.encode(batch.to(self._device))).cpu() for batch in batches]
        return torch.cat(features).numpy()

    def score(self, features: Iterable[np.ndarray]) -> list[Score]:
        samples = gather(features)
        self._warn_of_bias(samples)
        error = self._deviations(samples.kept, 16).std(ddof=1) * math.sqrt(len(samples.kept) / samples.count)
        # A ball's radius depends on the count, so precision and recall take as many rows from each side.
        count = min(len(samples.kept), len(self._reference.kept))
        precision, recall = precision_and_recall(samples.kept[:count], self._reference.kept[:count])
        return [
            Score(self.primary, self._frechet(samples), float(error), self._floor(samples.count)),
            Score(f"kid{self._suffix}", *self._kid(samples.kept), floor=0.0),
            _share(f"precision{self._suffix}", precision, count),
            _share(f"recall{self._suffix}", recall, count),
        ]

    def replicates(self, features: np.ndarray, count: int = 16) -> np.ndarray:
        return self._frechet(gather([features])) + self._deviations(features, count)

    def _deviations(self, features: np.ndarray, count: int) -> np.ndarray:
        """How far the distance of each of `count` random halves lies from their mean."""
        values = self._frechet.rough(features, (half(len(features), self._seed, draw) for draw in range(count)))
        return values - values.mean()

    def _floor(self, count: int) -> float | None:
        """The distance between two parts of the reference, scaled to the real counts: its bias goes as 1/n + 1/m."""
        if count not in self._floors:
            rows = self._reference.kept
            split = min(count, len(rows) // 2)
            if split < MIN_ROWS:
                return None
            distance = Frechet(gather([rows[split:]]))(gather([rows[:split]]))
            scale = (1 / count + 1 / self._reference.count) / (1 / split + 1 / (len(rows) - split))
            self._floors[count] = distance * scale
        return self._floors[count]

    def _warn_of_bias(self, samples: Statistics) -> None:
        count = min(samples.count, self._reference.count)
        if count < len(samples.mean) and not self._warned:
            self._warned = True
            warn(
                f"{self.primary} is strongly biased upwards with {count:,} images for {len(samples.mean):,} features. "
                f"Compare it only at equal counts, or read kid{self._suffix}, which has no such bias."
            )

    @cached_property
    def _frechet(self) -> Frechet:
        return Frechet(self._reference)

    @cached_property
    def _kid(self) -> KernelDistance:
        return KernelDistance(self._reference.kept)

    @cached_property
    def _reference(self) -> Statistics:
        """The reference's statistics, cached under a key made of all that shapes them."""
        description = {
            "data": self._data.fingerprint,
            "features": self._extractor.name,
            "size": self._extractor.size,
            "kept": KEPT_ROWS,
            "device": self._device.type,
        }
        key = digest({**self._extractor.state_dict(), "rows": torch.from_numpy(self._rows)}, description)
        path = cache_folder() / "statistics" / f"{key[:32]}.safetensors"
        try:
            tensors, _ = read_tensors(path, _STATISTICS)
            return Statistics(len(self._rows), **{name: tensor.numpy() for name, tensor in tensors.items()})
        except InputError:  # Absent or damaged: either way it is made again.
            statistics = gather(self._embed_reference())
        tensors = {name: torch.from_numpy(getattr(statistics, name)) for name in ("mean", "covariance", "kept")}
        try:
            write_tensors(path, _STATISTICS, tensors, description)
        except DsrfError:
            warn(f"The reference's statistics could not be cached in {path.parent}. Set DSRF_CACHE to another folder.")
        return statistics

    def _embed_reference(self) -> Iterator[np.ndarray]:
        with Task("reference features", len(self._rows), "images") as task:
            for start in range(0, len(self._rows), self._batch_size):
                rows = self._data.take(self._rows[start : start + self._batch_size])
                yield self.embed(rows)
                task.advance(len(rows))


def _share(metric: str, value: float, count: int) -> Score:
    return Score(metric, value, math.sqrt(value * (1 - value) / count))
