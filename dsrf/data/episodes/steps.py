"""One field of all episodes, decoded once into the cache."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np

from dsrf.data.cache import cached
from dsrf.data.dataset import Dataset, Provenance
from dsrf.data.episodes.recording import Field, Recording
from dsrf.data.files import Location
from dsrf.data.pixels import AS_ARRAY, NoPixelsError, find_pixel_range, to_bytes
from dsrf.data.reading import Reading
from dsrf.data.settings import DataSettings
from dsrf.errors import InputError

_MIN_SIDE = 4
_FAR = 1e4  # Nearer to 0, a column that float32 flattens is taken for a constant.
_MAX_ROUNDING = 0.01  # Of a column's range.


def read_steps(source: Location, recording: Recording, key: str, settings: DataSettings) -> Dataset:
    """uint8 frames `(H, W, C)` or float32 numbers. Its provenance lists the steps that are not finite, which hold 0."""
    field, origin = recording.fields[key], f"{key} in {recording.origin}"
    if field.dtype.kind not in "fiub" or not math.prod(field.shape[1:]):
        raise InputError(
            f"{origin} holds {field.dtype} of shape {field.shape}. Save numbers, such as an id for a task."
        )
    if field.shape[0] not in (recording.steps, len(recording.ends)):
        raise InputError(
            f"{origin} has {field.shape[0]:,} rows, but the episodes have {recording.steps:,} steps. Save each field "
            "with one row for each step, and end episode_ends with their number."
        )
    own = DataSettings(target=key, horizon=1, kind="array")
    if camera_shape(field, settings):
        own = replace(own, kind=None, max_size=settings.max_size, pixel_range=settings.pixel_range)
    return cached(source, own, lambda source, own: _reading(recording, field, own, origin))


def camera_shape(field: Field, settings: DataSettings) -> tuple[int, ...] | None:
    return None if settings.kind == "array" and field.dtype != np.uint8 else field.frame_shape


def shrinking_factor(frame: tuple[int, ...], max_size: int | None) -> int:
    return min(math.ceil(max(frame[:2]) / max_size), min(frame[:2]) // _MIN_SIDE) if max_size else 1


def _reading(recording: Recording, field: Field, settings: DataSettings, origin: str) -> Reading:
    reading = Reading(recording.format, count=recording.steps)
    if field.shape[0] != recording.steps:
        reading.notes.append(f"{origin} has one row for each episode, so that row serves all of its steps.")
        rows = np.concatenate(list(field.blocks()))
        each = list(zip(rows, recording.lengths, strict=True))
        field = replace(field, blocks=lambda: (np.broadcast_to(row, (count, *row.shape)) for row, count in each))
    if not (shape := camera_shape(field, settings)):
        reading.channels = "last"
        reading.blocks = _as_float32(_finite(field, reading, origin), origin)
        return reading
    black, white = settings.pixel_range or _pixel_range(field, reading, origin)
    if (field.dtype, field.shape[1:], black, white) != (np.uint8, shape, 0, 255):
        reading.notes.append(
            f"{origin} is a camera, with {black:g} as black and {white:g} as white (data.pixel_range). "
            f"The export takes its frames as uint8 of shape {shape}."
        )
    factor = shrinking_factor(shape, settings.max_size)
    blocks = (to_bytes(block, black, white) for block in _finite(field, reading, origin))
    reading.blocks = (_shrunk(_channels_last(block, shape), factor) for block in blocks)
    return reading


def _pixel_range(field: Field, reading: Reading, origin: str) -> tuple[float, float]:
    with suppress(NoPixelsError):
        if (found := find_pixel_range(_finite(field, reading, origin), field.dtype, origin, []))[1] <= 255:
            return found
    raise InputError(
        f"{origin} has the shape of a camera's frames, but its values are no 8-bit pixels. Save it as uint8, which "
        f"the export will take too, or keep its values as plain numbers with {AS_ARRAY}."
    )


def _as_float32(blocks: Iterator[np.ndarray], origin: str) -> Iterator[np.ndarray]:
    low, high, lost = np.array(np.inf), np.array(-np.inf), np.array(0.0)
    for block in blocks:
        low, high = np.minimum(low, block.min(axis=0)), np.maximum(high, block.max(axis=0))
        rounded = block.astype(np.float32)
        lost = np.maximum(lost, np.abs(rounded - block).max(axis=0))
        yield rounded
    if ((np.abs(low) > _FAR) & (low < high) & (lost > _MAX_ROUNDING * (high - low))).any():
        raise InputError(
            f"{origin} has values near {np.abs(low).max():.3g} that vary too little for float32, in which a policy "
            "works. Subtract an origin from them, in the data and on the robot."
        )


def _finite(field: Field, reading: Reading, origin: str) -> Iterator[np.ndarray]:
    start, broken = 0, list[int]()
    for block in filter(len, field.blocks()):
        if block.shape[1:] != field.shape[1:]:
            raise InputError(
                f"Row {start:,} of {origin} has shape {block.shape[1:]}, and the dataset gives that field "
                f"{field.shape[1:]}. Save all of its steps at one size."
            )
        if block.dtype.kind == "f":
            finite = np.abs(block) <= np.finfo(np.float32).max
            if not finite.all():
                broken += (start + np.flatnonzero(~finite.reshape(len(block), -1).all(axis=1))).tolist()
                block = np.where(finite, block, 0)
        start += len(block)
        yield block
    reading.provenance = Provenance(dropped=tuple(broken))


def _channels_last(frames: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if frames.ndim == 3:
        return frames[..., None]
    return frames if frames.shape[1:] == shape else np.moveaxis(frames, 1, -1)


def _shrunk(frames: np.ndarray, factor: int) -> np.ndarray:
    """The mean of each square of `factor` pixels, which an export computes too."""
    if factor == 1:
        return frames
    count, channels, (height, width) = len(frames), frames.shape[3], (side // factor for side in frames.shape[1:3])
    rows = frames[:, : height * factor, : width * factor].reshape(count, height, factor, -1).sum(2, np.uint32)
    squares = rows.reshape(count, height, width, factor, channels)
    sums = reduce(np.add, np.moveaxis(squares, 3, 0))  # NumPy's own sum is slow over so short an inner axis.
    return ((sums + factor**2 // 2) // factor**2).astype(np.uint8)
