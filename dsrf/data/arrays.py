"""From an array in a file, of any type and layout, to finished rows."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dsrf.data.dataset import Skipped, blocks_of
from dsrf.data.files import File, Location, scratch_file
from dsrf.data.fitting import choose_fit
from dsrf.data.limits import MAX_ARRAY_BYTES, MAX_PIXELS, check_expansion, in_units
from dsrf.data.reading import SKIP_BAD, Reading, pick_columns
from dsrf.data.settings import DataSettings
from dsrf.errors import InputError

_CHANNELS = (1, 3, 4)
_SMALL_BYTES = 16 * 2**20  # A file this small is copied, so that saving over it cannot disturb a run.
_DIMMEST_WHITE = 16  # Fractions that all stay below this are standardised or overshoot [0, 1]; they are not 0 to 255.


@dataclass(frozen=True)
class Header:
    """What a file says of the array that follows its first `offset` bytes."""

    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    order: Literal["C", "F"] = "C"


def map_array(source: Location, file: File, header: Header) -> np.ndarray:
    """The array, memory-mapped: where it lies, or from an unpacked copy in the cache."""
    origin, claimed = source.origin(file), math.prod(header.shape) * header.dtype.itemsize
    claim = f"its header claims shape {header.shape}, which is {in_units(claimed)}"
    if claimed == 0 or min(header.shape, default=1) < 0:
        raise InputError(f"{origin} is empty: its shape is {header.shape}. Give --data a file with rows in it.")
    if claimed > MAX_ARRAY_BYTES:
        raise InputError(f"{origin} is past the limit of {in_units(MAX_ARRAY_BYTES)}: {claim}. Check the file.")

    def check_length(held: int) -> None:
        if held != claimed:
            fault = f"cut off: {claim}, and {in_units(held)} follow" if held < claimed else f"too long: {claim}"
            raise InputError(f"{origin} is {fault}. Copy or download it again.")

    if path := source.plain_path(file):
        check_length(file.size - header.offset)
        return np.memmap(path, header.dtype, "r", header.offset, header.shape, header.order)
    check_expansion(origin, file.size, claimed)
    with scratch_file() as copy, source.open(file) as stream:
        stream.read(header.offset)
        while copy.tell() <= claimed and (piece := stream.read(2**20)):
            copy.write(piece)
        check_length(copy.tell())
        copy.flush()
        return np.memmap(copy, header.dtype, "r", 0, header.shape, header.order)


def read_array(
    reading: Reading, array: np.ndarray, labels: np.ndarray | None, settings: DataSettings, origin: str
) -> Reading:
    """Fill `reading` with points from a 1-D or 2-D array, or with images from a 3-D or 4-D one."""
    if array.dtype.kind not in "fiub" or not 1 <= array.ndim <= 4:
        raise InputError(
            f"{origin} holds {array.dtype} of shape {array.shape}. "
            "Save real numbers: points as (N, d), or images as (N, H, W) or (N, H, W, C)."
        )
    if labels is not None and len(labels) != len(array):
        raise InputError(f"{origin} has {len(array):,} rows but {len(labels):,} labels. Mend or remove the labels.")
    rows: np.ndarray
    if array.ndim <= 2:
        rows = array.reshape(len(array), -1)
        chosen = pick_columns(settings.columns, (), rows.shape[1], origin) or slice(None)
        good = _finite_rows(rows, chosen, settings, origin, reading)
        reading.blocks = (block[:, chosen].astype(np.float32) for block in _kept(rows, good))
        unchanged = rows.dtype == np.float32 and not settings.columns
    else:
        rows = _channels_last(array, settings, origin)
        good = _finite_rows(rows, slice(None), settings, origin, reading)
        black, white = settings.pixel_range or _pixel_range(rows, good, origin, reading)
        height, width, channels = rows.shape[1:]
        fit = choose_fit(Counter([(width, height)]), settings, origin, reading.notes)
        if channels == 4:
            reading.notes.append("The fourth channel is taken as alpha, and the images are laid on white.")
        reading.blocks = fit.apply_to_blocks(_to_bytes(block, black, white) for block in _kept(rows, good))
        unchanged = rows.dtype == np.uint8 and (black, white) == (0, 255) and fit.keeps(rows)
    reading.count = int(good.sum())
    if labels is not None:
        reading.label(labels[good])
    if unchanged and good.all() and rows.flags.c_contiguous and getattr(array, "filename", None):
        reading.in_place = rows if rows.nbytes > _SMALL_BYTES else np.array(rows)
    return reading


def _channels_last(array: np.ndarray, settings: DataSettings, origin: str) -> np.ndarray:
    start = f"{origin} has shape {array.shape}"
    if math.prod(array.shape[1:]) > 4 * MAX_PIXELS:
        raise InputError(f"{start}, past the limit of {MAX_PIXELS:,} pixels an image. Save smaller images.")
    if array.ndim == 3:
        if array.shape[2] <= max(_CHANNELS) < array.shape[1]:
            raise InputError(
                f"{start}, which looks like one image, or like sets of points. "
                "Reshape it: points to (N, d), or images to (N, H, W, C)."
            )
        return array[..., None]
    fitting = [side for side, axis in (("first", 1), ("last", 3)) if array.shape[axis] in _CHANNELS]
    if settings.channels:
        fitting = [side for side in fitting if side == settings.channels]
    elif len(fitting) == 2 and array.shape[1] == array.shape[2] != array.shape[3]:
        fitting = ["last"]  # Of two readings of tiny images, the square one is meant.
    elif len(fitting) == 2 and array.shape[1] != array.shape[2] == array.shape[3]:
        fitting = ["first"]
    if not fitting:
        raise InputError(
            f"{start}, with no axis of 1, 3 or 4 channels {settings.channels or 'first or last'}. "
            "Save images as (N, H, W, C) or (N, C, H, W), or points as (N, d)."
        )
    if len(fitting) == 2:
        raise InputError(f"{start}, so its channels could be first or last. Say which: --set data.channels=last.")
    return array if fitting == ["last"] else array.transpose(0, 2, 3, 1)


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
            f"all. Mend them, or leave them out with {SKIP_BAD}."
        )
    reading.skipped += [Skipped(f"row {row}", f"it holds {why}") for row in bad]
    return good


def _kept(rows: np.ndarray, good: np.ndarray) -> Iterator[np.ndarray]:
    start = 0
    for block in blocks_of(rows):
        keep = good[start : start + len(block)]
        start += len(block)
        if keep.any():
            yield block if keep.all() else block[keep]


def _pixel_range(rows: np.ndarray, good: np.ndarray, origin: str, reading: Reading) -> tuple[float, float]:
    if rows.dtype == np.uint8:
        return 0, 255
    low, high, whole = math.inf, -math.inf, True
    for block in _kept(rows, good):
        low, high = min(low, float(block.min())), max(high, float(block.max()))
        whole = whole and (block.dtype.kind != "f" or bool((block == block.round()).all()))
    ranges = [(0, 1), (-1, 1)]
    if whole or high >= _DIMMEST_WHITE:
        ranges.append((0, 255))
    if rows.dtype.kind == "u" and rows.dtype.itemsize == 2:
        ranges.append((0, 65535))
    for black, white in ranges:
        slack = 1e-3 * (white - black) * (not whole)  # Resizing and rounding push values just past their bounds.
        if black - slack <= low and high <= white + slack:
            reading.notes.append(
                f"Pixels run from {low:g} to {high:g}, so {black} is taken as black and {white} as white. "
                "--set data.pixel_range=[BLACK,WHITE] changes that."
            )
            return black, white
    raise InputError(
        f"The pixels of {origin} run from {low:g} to {high:g}, which is not [0, 1], [-1, 1] or [0, 255]. "
        f"Say which values are black and white, such as --set data.pixel_range=[{low:g},{high:g}]."
    )


def _to_bytes(block: np.ndarray, black: float, white: float) -> np.ndarray:
    if block.dtype == np.uint8 and (black, white) == (0, 255):
        return block
    return ((block.astype(np.float64).clip(black, white) - black) * (255 / (white - black))).round().astype(np.uint8)
