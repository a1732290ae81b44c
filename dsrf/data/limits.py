"""The sizes past which a file is refused before it can fill the memory or the disk."""

import math

from dsrf.errors import InputError

GIB = 2**30

MAX_PIXELS = 250_000_000  # The largest phone sensors give 200 million.
MAX_SIDE = 8192
MAX_ROW_VALUES = 2**24  # A colour picture of 2,048 x 2,048, or a volume of 256 x 256 x 256.
MAX_ARRAY_BYTES = 1024 * GIB
MAX_TABLE_BYTES = GIB
MAX_TYPED_COLUMNS = 30_000  # A sheet holds 16,384, and a table of human genes about 20,000.
MAX_BATCH_BYTES = GIB // 2  # All of CIFAR-10 in one pickle would take a third of this.
MAX_EXPANSION = 200
FREE_EXPANSION = GIB


def check_expansion(origin: object, packed: int, expanded: int) -> None:
    """Refuse an archive that is both large once expanded and packed more tightly than real data can be."""
    if expanded > max(FREE_EXPANSION, MAX_EXPANSION * packed):
        raise InputError(
            f"{origin} expands from {in_units(packed)} to {in_units(expanded)} or more. Past "
            f"{in_units(FREE_EXPANSION)}, the limit is {MAX_EXPANSION} times an archive's size. "
            "If you trust it, unpack it and give the result to --data."
        )


def check_row_size(origin: object, shape: tuple[int, ...], remedy: str) -> None:
    """Refuse rows so large that a single one could not be trained on."""
    if (size := math.prod(shape)) > MAX_ROW_VALUES:
        raise InputError(
            f"Each row of {origin} has {size:,} values ({' x '.join(map(str, shape))}), past the limit of "
            f"{MAX_ROW_VALUES:,}. {remedy}"
        )


def in_units(size: int) -> str:
    for unit, scale in (("TiB", 2**40), ("GiB", GIB), ("MiB", 2**20)):
        if size >= scale:
            return f"{min(size, 2**100) / scale:,.1f} {unit}"
    return f"{size:,} bytes"
