"""Images as the report opens with them, and as training previews them."""

from pathlib import Path

import numpy as np
from PIL import Image

from dsrf.report.arranging import as_rgb, tile
from dsrf.report.panels import Sheet, encode
from dsrf.store.atomic import write_bytes

_PIXELS = 640
_PADDING = 2
_ACROSS = 8


def grid(images: np.ndarray, across: int) -> Image.Image:
    """uint8 `(n, H, W, C)` in reading order on white. Small images are enlarged."""
    return Image.fromarray(tile(as_rgb(images), across, _PADDING, zoom=max(1, _PIXELS // (across * images.shape[2]))))


def save_preview(images: np.ndarray, path: Path) -> None:
    write_bytes(path, encode(grid(images, 8), "png"))


def gallery_sheets(title: str, samples: np.ndarray, real: np.ndarray, nearest: np.ndarray) -> list[Sheet]:
    """Samples beside real images; then the first samples, each above its `nearest` training image."""
    count = min(len(samples), len(real))
    beside = [(title, grid(samples[:count], _ACROSS)), ("real images", grid(real[:count], _ACROSS))]
    return [Sheet("gallery", 2, beside, titled=False), above_sheet("nearest", "samples", samples, nearest)]


def above_sheet(name: str, noun: str, upper: np.ndarray, lower: np.ndarray) -> Sheet:
    """Each of the images `lower` under its partner in `upper`, which the titles call `noun`."""
    panels = []
    for start in range(0, len(lower), _ACROSS):
        found = lower[start : start + _ACROSS]
        pairs = np.concatenate([upper[start : start + len(found)], found])
        panels.append((f"{noun} {start + 1} to {start + len(found)}", grid(pairs, len(found))))
    return Sheet(name, 2, panels, titled=False)


def given_sheet(conditions: np.ndarray, real: np.ndarray, samples: np.ndarray) -> Sheet | None:
    """Where images are given images: each condition above its real image and its two samples."""
    count = min(8, len(conditions), len(samples) // 2)
    if conditions.dtype != np.uint8 or real.dtype != np.uint8 or not count:
        return None
    down, across = (
        (np.arange(side) + 0.5) * own // side for side, own in zip(real.shape[1:3], conditions.shape[1:3], strict=True)
    )
    enlarged = conditions[:count, down.astype(int)][:, :, across.astype(int)]
    lines = (enlarged, real[:count], samples[: 2 * count : 2], samples[1 : 2 * count : 2])
    images = np.concatenate([as_rgb(line) for line in lines])
    return Sheet("given", 1, [("condition, real image and two samples", grid(images, count))], titled=False)
