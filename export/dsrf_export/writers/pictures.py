"""Samples as PNG pictures."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np
from PIL import Image

from dsrf.report.arranging import fit_pca, tile

_GRID_PIXELS = 640
_PADDING = 2
_PCA_ROWS = 2000
_INK = "#1f5fa8"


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
    from matplotlib.figure import Figure

    finite = points[np.isfinite(points).all(axis=1)].astype(np.float64)
    names = list(columns) or [f"x{index}" for index in range(points.shape[1])]
    if points.shape[1] > 2:
        finite = fit_pca(finite[:_PCA_ROWS])(finite) if len(finite) else finite
        names = ["principal component 1", "principal component 2"]
    figure = Figure(figsize=(6, 6), dpi=120, layout="constrained")
    axes = figure.subplots()
    if points.shape[1] == 1:
        axes.hist(finite[:, 0], bins=min(100, math.isqrt(len(points))), color=_INK)
        names.append("samples")
    else:
        area = min(20, max(1, 20_000 / len(points)))
        axes.scatter(finite[:, 0], finite[:, 1], s=area, color=_INK, alpha=0.6, linewidths=0)
    lost = len(points) - len(finite)
    axes.set_title(f"{len(points):,} samples" + (f", of which {lost:,} are not finite" if lost else ""))
    axes.set_xlabel(names[0], parse_math=False)
    axes.set_ylabel(names[1], parse_math=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The picture itself shows the missing glyph.
        figure.savefig(file, format="png")
