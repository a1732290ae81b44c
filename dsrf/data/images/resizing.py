"""Bringing images to one size."""

import math
import statistics
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from PIL import Image

from dsrf.data.limits import MAX_SIDE
from dsrf.data.paging import BLOCK_BYTES
from dsrf.data.reading import Reading
from dsrf.data.settings import DataSettings
from dsrf.errors import InputError

MIXED_SIZE = 64
_MIN_MIXED_SIZE = 8
_MIN_KEPT = 0.5
_FEW = 0.1  # Any collection has some panoramas.

Size = tuple[int, int]  # Width and height, in Pillow's order.


@dataclass(frozen=True)
class Fit:
    """Keep the central `crop` square, or else the largest central box of the right shape, and resize it to `size`."""

    size: Size
    crop: int | None = None

    def apply(self, image: Image.Image) -> np.ndarray:
        """uint8 `(H, W, C)` from an "L" or "RGB" image."""
        scale = min(image.width / self.size[0], image.height / self.size[1])
        width, height = (self.crop or max(1, round(side * scale)) for side in self.size)
        if (width, height) != image.size:
            left, top = (image.width - width) // 2, (image.height - height) // 2
            image = image.crop((left, top, left + width, top + height))
        if image.size != self.size:
            image = image.resize(self.size, Image.Resampling.BICUBIC)  # Pillow widens the kernel, so it antialiases.
        return np.atleast_3d(np.asarray(image))

    def keeps(self, rows: np.ndarray) -> bool:
        """Whether images `(n, H, W, C)` are already as this fit would make them."""
        return rows.shape[3] != 4 and not self.crop and (rows.shape[2], rows.shape[1]) == self.size

    def crops(self, sizes: Iterable[Size]) -> bool:
        """Whether it cuts any images of these sizes to a square."""
        return self.size[0] == self.size[1] and any(width != height for width, height in sizes)

    def apply_to_blocks(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Fit runs of uint8 images `(n, H, W, C)` that have 1, 3 or 4 channels."""
        for block in blocks:
            if self.keeps(block):
                yield block
                continue
            for start in range(0, len(block), self.block_rows):
                rows = block[start : start + self.block_rows]
                images = (Image.fromarray(row[..., 0] if row.shape[2] == 1 else row) for row in rows)
                yield np.stack([self.apply(on_white(image) if image.mode == "RGBA" else image) for image in images])

    @property
    def block_rows(self) -> int:
        """How many fitted images to hold in memory at once."""
        return max(1, BLOCK_BYTES // (3 * self.size[0] * self.size[1]))


def on_white(image: Image.Image) -> Image.Image:
    """An "RGBA" image as it looks on a page. The colour under a clear pixel is arbitrary, so it must not show."""
    page = Image.new("RGB", image.size, "white")
    page.paste(image, mask=image)
    return page


def choose_fit(sizes: Counter[Size], settings: DataSettings, origin: object, reading: Reading) -> Fit:
    """The fit for images of these `sizes`. `reading` is told of a size that the user did not choose, and of a loss."""
    if settings.crop:
        if settings.crop > min(smallest := min(sizes, key=min)):
            raise InputError(
                f"{origin} holds an image of {smallest[0]} x {smallest[1]}, too small for a crop of {settings.crop}. "
                f"Use --set data.crop={min(smallest)} or less."
            )
        sizes = Counter([(settings.crop, settings.crop)])
    width, height = (settings.size, settings.size) if settings.size else _own_size(sizes, settings, reading.notes)
    shares = (width * one[1] / (height * one[0]) for one in sizes.elements())
    cut = sum(not _MIN_KEPT <= share <= 1 / _MIN_KEPT for share in shares)
    if settings.revised and cut > _FEW * sizes.total():
        whole = "Leave --size out" if settings.size and len(sizes) == 1 else "Bring them to one shape first"
        reading.warnings.append(
            f"Cropping to the shape {width} x {height} cuts away more than half of "
            f"{'each image' if cut == sizes.total() else f'{cut:,} image(s)'} in {origin}. {whole} to keep them whole."
        )
    return Fit((width, height), settings.crop)


def _own_size(sizes: Counter[Size], settings: DataSettings, notes: list[str]) -> Size:
    cap = settings.max_size or MAX_SIDE
    width, height = (statistics.median_low(size[axis] for size in sizes.elements()) for axis in (0, 1))
    if len(sizes) == 1:
        if max(width, height) <= cap:
            return width, height
        side, found = min(cap, width, height), f"are {width} x {height}"
    else:
        typical, cap = statistics.median_low(map(min, sizes.elements())), min(cap, MIXED_SIZE)
        side, found = min(cap, max(_MIN_MIXED_SIZE, 1 << (typical.bit_length() - 1))), f"come in {len(sizes):,} sizes"
    if not settings.revised or min(width, height) >= _MIN_KEPT * max(width, height):
        notes.append(
            f"The images {found}. Each one's central square is resized to {side} x {side}; --size changes that."
        )
        return side, side
    factor = math.ceil(math.sqrt(width * height) / cap)
    size = math.ceil(width / factor), math.ceil(height / factor)
    if set(sizes) != {size}:
        notes.append(
            f"The images {found}, and a square would cut most of each away, so they are resized to "
            f"{size[0]} x {size[1]}. --set data.max_size=N allows the area of a larger square, and --size crops one."
        )
    return size
