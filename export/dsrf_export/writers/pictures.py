"""Samples as PNG pictures."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np
from PIL import Image

from dsrf.report.arranging import fit_pca, tile

_GRID_PIXELS = 640
_PADDING = 2
_PCA_ROWS = 2000
_FRAME = ((4.5, 4.5), (0.14, 0.1, 0.82, 0.82))


def write_image(image: np.ndarray, file: Path | IO[bytes]) -> None:
    """`image` is uint8 `(H, W, C)`, with 1 to 4 channels."""
    Image.fromarray(image[..., 0] if image.shape[-1] == 1 else image).save(file, "PNG")


def write_picture(rows: np.ndarray, columns: Sequence[str], file: IO[bytes]) -> None:
    if rows.ndim == 4:
        write_image(_grid(rows), file)
    else:
        _plot(rows, columns, file)


def _grid(images: np.ndarray) -> np.ndarray:
    """A square grid on white, with a border. Small images are enlarged."""
    across = math.ceil(math.sqrt(len(images)))
    grid = tile(images, across, _PADDING, zoom=max(1, _GRID_PIXELS // (across * max(images.shape[1:3]))))
    return np.pad(grid, [(_PADDING, _PADDING), (_PADDING, _PADDING), (0, 0)], constant_values=255)


def _plot(points: np.ndarray, columns: Sequence[str], file: IO[bytes]) -> None:
    """A histogram of one column, a scatter plot of two, or of the two principal components of more."""
    from dsrf.report.panels import ACCENT, Sheet, scatter  # Images need no Matplotlib.

    finite = points[np.isfinite(points).all(axis=1)].astype(np.float64)
    if points.shape[1] > 2:
        finite = fit_pca(finite[:_PCA_ROWS])(finite) if len(finite) else finite
        columns = ["principal component 1", "principal component 2"]
    lost = len(points) - len(finite)
    title = f"{len(points):,} samples" + (f", of which {lost:,} are not finite" if lost else "")
    sheet = Sheet("samples", 1)
    with sheet.panel(title, _FRAME) as axes:
        if points.shape[1] == 1:
            axes.hist(finite[:, 0], bins=min(100, math.isqrt(len(points))), color=ACCENT)
        else:
            scatter(axes, finite[:, 0], finite[:, 1], ACCENT, len(points))
        axes.set(xlabel=columns[0], ylabel="samples" if points.shape[1] == 1 else columns[1])
    sheet.panels[0][1].save(file, "PNG")
