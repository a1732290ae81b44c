"""Bringing images to one size."""

import statistics
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from PIL import Image

from dsrf.data.limits import MAX_SIDE
from dsrf.data.paging import BLOCK_BYTES
from dsrf.data.settings import DataSettings
from dsrf.errors import InputError

MIXED_SIZE = 64
_MIN_MIXED_SIZE = 8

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
        """Whether it cuts any images of these sizes to another shape."""
        return any(width * self.size[1] != height * self.size[0] for width, height in sizes)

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


def choose_fit(sizes: Counter[Size], settings: DataSettings, origin: object, notes: list[str]) -> Fit:
    """The fit for images of these `sizes`. A size that the user did not choose is told in `notes`."""
    if settings.crop:
        if settings.crop > min(smallest := min(sizes, key=min)):
            raise InputError(
                f"{origin} holds an image of {smallest[0]} x {smallest[1]}, too small for a crop of {settings.crop}. "
                f"Use --set data.crop={min(smallest)} or less."
            )
        sizes = Counter([(settings.crop, settings.crop)])
    if settings.size:
        return Fit((settings.size, settings.size), settings.crop)
    cap = settings.max_size or MAX_SIDE
    if len(sizes) == 1:
        [size] = sizes
        if max(size) <= cap:
            return Fit(size, settings.crop)
        side, found = min(cap, *size), f"are {size[0]} x {size[1]}"
    else:
        typical = statistics.median_low(map(min, sizes.elements()))
        side = min(cap, MIXED_SIZE, max(_MIN_MIXED_SIZE, 1 << (typical.bit_length() - 1)))
        found = f"come in {len(sizes):,} sizes"
    notes.append(f"The images {found}. Each one's central square is resized to {side} x {side}; --size changes that.")
    return Fit((side, side), settings.crop)
