"""Whether an array holds pictures, and their rows if it does."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dsrf.data.images.levels import SAMPLED_VALUES, Levels, Range
from dsrf.data.images.resizing import choose_fit
from dsrf.data.limits import MAX_PIXELS
from dsrf.data.paging import blocks_of, kept_blocks
from dsrf.data.pixels import AS_ARRAY, NoPixelsError, find_pixel_range, to_bytes, unknown_range
from dsrf.data.reading import Reading
from dsrf.data.settings import DataSettings
from dsrf.errors import InputError

_CHANNELS = (1, 3, 4)
_MIN_SIDE, _MAX_STRIP = 8, 4  # Bytes with a shorter side, and this many times as long, are sequences.
_MAX_ASPECT = 2


class UnlikePicturesError(NoPixelsError):
    """The array could be made into pictures, but would lose by it. Its text is a clause that says why."""


def read_as_pictures(
    reading: Reading, array: np.ndarray, good: np.ndarray, settings: DataSettings, origin: str
) -> np.ndarray | None:
    """Set the blocks of `reading` from the `good` rows, and return the rows if they need no conversion."""
    candidates, notes = _channels_last(array, settings, origin), list[str]()
    if settings.pixel_range and settings.revised and _is_for_fractions(settings.pixel_range, array):
        bounds, were_bytes = (0.0, 255.0), True
        notes.append(f"data.pixel_range is a range of fractions, and {origin} holds bytes, which are read as they are.")
    elif settings.pixel_range or array.dtype == np.uint8 or not good.any():
        bounds, were_bytes = settings.pixel_range or (0, 255), True
    elif not settings.revised:
        bounds, were_bytes = find_pixel_range(kept_blocks(array, good), array.dtype, origin, notes), True
    else:
        levels = levels_of(kept_blocks(array, good), array.size)
        bounds = _pixel_range(levels, settings.wants_images, origin)
        were_bytes = levels.were_bytes(bounds)
        notes.append(f"{levels.told(bounds)}, and {AS_ARRAY} keeps the values as they are.")
    is_like = any(_is_like_a_picture(rows.shape[1:], were_bytes) for rows in candidates)
    if settings.revised and not (is_like or settings.wants_images):
        raise UnlikePicturesError("their shape is unlike a picture's")
    if len(candidates) == 2:
        raise InputError(
            f"{origin} has shape {array.shape}, so its channels could be first or last. "
            "Say which: --set data.channels=last."
        )
    (rows,) = candidates
    height, width, channels = rows.shape[1:]
    reading.notes += notes
    fit = choose_fit(Counter([(width, height)]), settings, origin, reading)
    if channels == 4:
        reading.notes.append(
            f"The fourth channel is taken as alpha, and the images are laid on white. For latents, give {AS_ARRAY}."
        )
    reading.provenance = replace(reading.provenance, cropped=fit.crops([(width, height)]))
    reading.blocks = fit.apply_to_blocks(to_bytes(block, *bounds) for block in kept_blocks(rows, good))
    return rows if rows.dtype == np.uint8 and bounds == (0, 255) and fit.keeps(rows) else None


def levels_of(blocks: Iterable[np.ndarray], size: int) -> Levels:
    """`size` is the number of values in all the blocks."""
    return Levels.joined(Levels.of(block, math.ceil(SAMPLED_VALUES * block.size / size)) for block in blocks)


def _is_for_fractions(bounds: Range, array: np.ndarray) -> bool:
    """Such a range names that of the samples to score, and would leave of these bytes only black and white."""
    return array.dtype == np.uint8 and bounds[1] <= 1 and any(block.max() > 1 for block in blocks_of(array))


def _pixel_range(levels: Levels, are_pictures: bool, origin: str) -> Range:
    if not (usual := levels.usual_range()) or not (are_pictures or levels.is_in_a_usual_range):
        raise unknown_range(origin, levels.low, levels.high)
    if are_pictures:
        return levels.contrasting_range()
    if not levels.fills(usual):
        raise UnlikePicturesError(f"as pixels from {usual[0]} to {usual[1]} they would have little contrast")
    return usual


def _is_like_a_picture(shape: tuple[int, ...], were_bytes: bool) -> bool:
    """Other numbers than bytes need more: sequences, spectrograms and small matrices have two axes too."""
    (short, long), channels = sorted(shape[:2]), shape[2]
    if were_bytes:
        return short >= _MIN_SIDE or long <= _MAX_STRIP * short
    return long <= _MAX_ASPECT * short if channels > 1 else short == long > max(_CHANNELS)


def _channels_last(array: np.ndarray, settings: DataSettings, origin: str) -> list[np.ndarray]:
    """The one or two ways to see `array` as images `(N, H, W, C)`."""
    start = f"{origin} has shape {array.shape}"
    if array.ndim not in (3, 4):
        raise NoPixelsError(f"{start}. Save images as (N, H, W), (N, H, W, C) or (N, C, H, W).")
    if math.prod(array.shape[1:]) > 4 * MAX_PIXELS:
        raise InputError(f"{start}, past the limit of {MAX_PIXELS:,} pixels an image. Save smaller images.")
    if array.ndim == 3:
        if array.shape[2] <= max(_CHANNELS) < array.shape[1]:
            raise NoPixelsError(f"{start}, which looks like one image, or like sequences. Save images as (N, H, W, C).")
        return [array[..., None]]
    fitting = [side for side, axis in (("first", 1), ("last", 3)) if array.shape[axis] in _CHANNELS]
    if settings.channels:
        fitting = [side for side in fitting if side == settings.channels]
    elif len(fitting) == 2 and array.shape[1] == array.shape[2] != array.shape[3]:
        fitting = ["last"]  # Of two readings of tiny images, the square one is meant.
    elif len(fitting) == 2 and array.shape[1] != array.shape[2] == array.shape[3]:
        fitting = ["first"]
    if not fitting:
        raise NoPixelsError(
            f"{start}, with no axis of 1, 3 or 4 channels {settings.channels or 'first or last'}. "
            "Save images as (N, H, W, C) or (N, C, H, W)."
        )
    return [array if side == "last" else array.transpose(0, 2, 3, 1) for side in fitting]
