"""From an array in a file, of any type and layout, to finished rows."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dsrf.data.dataset import Provenance, Skipped
from dsrf.data.images.resizing import choose_fit
from dsrf.data.limits import MAX_PIXELS
from dsrf.data.paging import BLOCK_BYTES, blocks_of, copy_rows
from dsrf.data.pixels import AS_ARRAY, NoPixelsError, find_pixel_range, to_bytes
from dsrf.data.reading import SKIP_BAD, Reading, given_places, pick_columns
from dsrf.data.settings import DataSettings
from dsrf.errors import InputError
from dsrf.schema.channels import channels_first, guess_channels

_CHANNELS = (1, 3, 4)
_SMALL_BYTES = 16 * 2**20  # A file this small is copied, so that saving over it cannot disturb a run.
_STUDIED_ROWS = 256


def read_array(
    reading: Reading, array: np.ndarray, labels: np.ndarray | None, settings: DataSettings, origin: str
) -> Reading:
    """Fill `reading` with points from a 1-D or 2-D array, and else with images if they can be, or with arrays."""
    if array.dtype.kind not in "fiub" or array.ndim < 1:
        raise InputError(f"{origin} holds {array.dtype} of shape {array.shape}. Save real numbers, one row a sample.")
    if labels is not None and len(labels) != len(array):
        raise InputError(f"{origin} has {len(array):,} rows but {len(labels):,} labels. Fix or remove the labels.")
    is_points = array.ndim <= 2 and not settings.kind
    if settings.given and not is_points:
        raise InputError(f"--given names columns, and {origin} holds no points. Name another array, or a second file.")
    rows = array.reshape(len(array), -1) if array.ndim == 1 else array
    chosen = pick_columns(settings.columns, (), rows.shape[1], origin) if is_points else []
    good = _finite_rows(rows, chosen or slice(None), settings, origin, reading)
    if is_points:
        read = {at: f"column {at + 1}" for at in chosen or range(rows.shape[1])} if settings.given else {}
        reading.given_columns = given_places(settings.given, read, origin)
        reading.blocks = (block[:, chosen or slice(None)].astype(np.float32) for block in _kept(rows, good))
        ready = rows if rows.dtype == np.float32 and not chosen else None
    elif settings.kind == "array":
        ready = _arrays(reading, rows, good, settings, "")
    else:
        try:
            ready = _images(reading, rows, good, settings, origin)
        except NoPixelsError as error:
            wants_images = settings.kind or settings.size or settings.crop or settings.pixel_range
            if wants_images or array.dtype == np.uint8:
                raise InputError(f"{error} To read it as it is, give {AS_ARRAY}.") from None
            ready = _arrays(reading, rows, good, settings, ", since they cannot be pixels (data.kind=images says why)")
    reading.count = int(good.sum())
    if labels is not None:
        reading.label(labels[good])
    if ready is not None and good.all() and ready.flags.c_contiguous and getattr(array, "filename", None):
        reading.in_place = ready if ready.nbytes > _SMALL_BYTES else np.array(ready)
    return reading


def _arrays(
    reading: Reading, rows: np.ndarray, good: np.ndarray, settings: DataSettings, why: str
) -> np.ndarray | None:
    """Like `_images`, this sets the blocks, and returns the rows if they need no conversion."""
    count = min(_STUDIED_ROWS, max(2, 4 * BLOCK_BYTES // rows[:1].nbytes))
    studied = copy_rows(rows, np.flatnonzero(good)[:count])
    reading.kind, reading.channels = "array", settings.channels or (guess_channels(studied) if good.any() else "none")
    channels, *sides = channels_first(studied, reading.channels).shape[1:]
    form = {0: "vectors", 1: "sequences", 2: "fields", 3: "volumes"}.get(len(sides), "arrays")
    form += f" of {' x '.join(map(str, sides))}" * bool(sides)
    place = "" if reading.channels == "none" else f" on the {reading.channels} axis"
    reading.notes.append(
        f"The rows are read as they are{why}: {form}, with {channels} channel(s){place}. "
        "--set data.channels=first, last or none moves the channels."
    )
    reading.blocks = (block.astype(np.float32) for block in _kept(rows, good))
    return rows if rows.dtype == np.float32 else None


def _images(
    reading: Reading, array: np.ndarray, good: np.ndarray, settings: DataSettings, origin: str
) -> np.ndarray | None:
    candidates = _channels_last(array, settings, origin)
    black, white = settings.pixel_range or find_pixel_range(_kept(array, good), array.dtype, origin, reading.notes)
    if len(candidates) == 2:
        raise InputError(
            f"{origin} has shape {array.shape}, so its channels could be first or last. "
            "Say which: --set data.channels=last."
        )
    (rows,) = candidates
    height, width, channels = rows.shape[1:]
    fit = choose_fit(Counter([(width, height)]), settings, origin, reading.notes)
    if channels == 4:
        reading.notes.append(
            f"The fourth channel is taken as alpha, and the images are laid on white. For latents, give {AS_ARRAY}."
        )
    reading.provenance = replace(reading.provenance, cropped=fit.crops([(width, height)]))
    reading.blocks = fit.apply_to_blocks(to_bytes(block, black, white) for block in _kept(rows, good))
    return rows if rows.dtype == np.uint8 and (black, white) == (0, 255) and fit.keeps(rows) else None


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


def _finite_rows(
    rows: np.ndarray, chosen: list[int] | slice, settings: DataSettings, origin: str, reading: Reading
) -> np.ndarray:
    """Which rows hold only numbers that are finite in float32."""
    if rows.dtype.kind != "f":
        return np.ones(len(rows), bool)
    with np.errstate(over="ignore", invalid="ignore"):
        finite = (np.isfinite(block[:, chosen].astype(np.float32, copy=False)) for block in blocks_of(rows))
        good = np.concatenate([block.reshape(len(block), -1).all(axis=1) for block in finite])
    bad, why = np.flatnonzero(~good), "NaN, an infinity or a number too large for float32"
    if len(bad) and not settings.skip_bad:
        raise InputError(
            f"{origin} holds {why} in row {bad[0]} (counting from 0), and in {len(bad):,} of {len(rows):,} rows in "
            f"all. Fix them, or leave them out with {SKIP_BAD}."
        )
    reading.skipped += [Skipped(f"row {row}", f"it holds {why}") for row in bad]
    reading.provenance = Provenance(dropped=tuple(bad.tolist()))
    return good


def _kept(rows: np.ndarray, good: np.ndarray) -> Iterator[np.ndarray]:
    start = 0
    for block in blocks_of(rows):
        keep = good[start : start + len(block)]
        start += len(block)
        if keep.any():
            yield block if keep.all() else block[keep]
