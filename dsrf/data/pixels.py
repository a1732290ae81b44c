"""From arrays of any type to 8-bit pixels."""

import math
from collections.abc import Iterable

import numpy as np

from dsrf.errors import InputError

AS_ARRAY = "--set data.kind=array"

_DIMMEST_WHITE = 16  # Fractions that all stay below this are standardised or overshoot [0, 1]; they are not 0 to 255.


class NoPixelsError(InputError):
    """Why an array cannot be images."""


def find_pixel_range(
    blocks: Iterable[np.ndarray], dtype: np.dtype, origin: str, notes: list[str]
) -> tuple[float, float]:
    """The first usual range that holds the values, as cameras and the first edition of the rules have it."""
    if dtype == np.uint8:
        return 0, 255
    low, high, whole = math.inf, -math.inf, True
    for block in blocks:
        low, high = min(low, float(block.min())), max(high, float(block.max()))
        whole = whole and (block.dtype.kind != "f" or bool((block == block.round()).all()))
    ranges = [(0, 1), (-1, 1)]
    if whole or high >= _DIMMEST_WHITE:
        ranges.append((0, 255))
    if dtype.kind == "u" and dtype.itemsize == 2:
        ranges.append((0, 65535))
    for black, white in ranges:
        slack = 1e-3 * (white - black) * (not whole)  # Resizing and rounding push values just past their bounds.
        if black - slack <= low and high <= white + slack:
            notes.append(
                f"Pixels run from {low:g} to {high:g}, so {black} is taken as black and {white} as white. "
                "--set data.pixel_range=[BLACK,WHITE] changes that, "
                f"and {AS_ARRAY} keeps the values as they are."
            )
            return black, white
    raise unknown_range(origin, low, high)


def unknown_range(origin: object, low: float, high: float) -> NoPixelsError:
    return NoPixelsError(
        f"The pixels of {origin} run from {low:g} to {high:g}, which is not [0, 1], [-1, 1] or [0, 255]. "
        f"Say which values are black and white, such as --set data.pixel_range=[{low:g},{high:g}]."
    )


def to_bytes(block: np.ndarray, black: float, white: float) -> np.ndarray:
    if block.dtype == np.uint8 and (black, white) == (0, 255):
        return block
    return ((block.astype(np.float64).clip(black, white) - black) * (255 / (white - black))).round().astype(np.uint8)
