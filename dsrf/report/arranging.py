"""Image grids and PCA for pictures. This needs NumPy alone, so an export's writers share it."""

import math
from collections.abc import Callable

import numpy as np


def tile(images: np.ndarray, across: int, padding: int, background: float = 255, zoom: int = 1) -> np.ndarray:
    """`images` `(n, H, W, ...)` as one grid in reading order, with `padding` pixels of `background` between them.

    `zoom` enlarges them by a whole factor, so that no pixel is blended.
    """
    count, height, width, *channels = images.shape
    down, height, width = math.ceil(count / across), height * zoom, width * zoom
    canvas = np.full((down, height + padding, across, width + padding, *channels), background, images.dtype)
    for place, image in enumerate(images):
        canvas[place // across, :height, place % across, :width] = image.repeat(zoom, 0).repeat(zoom, 1)
    return canvas.reshape(down * (height + padding), -1, *channels)[:-padding, :-padding]


def as_rgb(images: np.ndarray) -> np.ndarray:
    """A view with three channels last. Grey is repeated, and alpha is dropped."""
    return np.broadcast_to(images[..., : 3 if images.shape[-1] >= 3 else 1], (*images.shape[:-1], 3))


def varying(rows: np.ndarray) -> np.ndarray:
    """Whether each column holds more than one value."""
    return (rows != rows[0]).any(axis=0)


def fit_pca(rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The projection onto two principal components. Columns are standardised first, since their units may differ."""
    mean, std = rows.mean(axis=0), np.where(varying(rows), rows.std(axis=0), np.inf)
    components = np.linalg.svd((rows - mean) / std, full_matrices=len(rows) < 2).Vh[:2].T
    return lambda points: (points - mean) / std @ components
