"""Samples side by side: grids of images, scatter plots of points, and a table's columns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dsrf.errors import InputError
from dsrf.models.spaces import Array, Images, Masked, Points, Table
from dsrf.report.arranging import as_rgb, fit_pca, tile, varying
from dsrf.report.arrays import array_samples, spectra
from dsrf.report.columns import closest_pair, each_column
from dsrf.report.panels import ACCENT, MUTED, PICTURE, SCATTER, Sets, Sheet, axis_limits, bare, label, scatter
from dsrf.schema.columns import Column

_MAX_POINTS = 20_000
_MAX_COLUMNS = 12
_BINS = 40


@dataclass(frozen=True)
class Pictures:
    """How the rows of one space are shown."""

    shown: int
    """How many rows of each set the pictures need."""
    draw: Callable[[Any, Sets, Sets, np.ndarray | None], list[Sheet | None]]
    """Takes the space, every arm's samples, the exported model's, and real rows. The first sheet is "samples"."""


def _draw_images(space: Images, samples: Sets, exported: Sets, reference: np.ndarray | None) -> list[Sheet | None]:
    return [comparison(samples, reference, ())]


def _draw_points(space: Points, samples: Sets, exported: Sets, reference: np.ndarray | None) -> list[Sheet | None]:
    return [comparison(samples, reference, space.columns), column_histograms(exported, reference, space.columns)]


def _draw_table(space: Table, samples: Sets, exported: Sets, reference: np.ndarray | None) -> list[Sheet | None]:
    return [closest_pair(samples, reference, space.schema), each_column(exported, reference, space.schema)]


def _draw_array(space: Array, samples: Sets, exported: Sets, reference: np.ndarray | None) -> list[Sheet | None]:
    real = {} if reference is None else {"reference": reference}
    return [
        array_samples({**real, **samples}, space.channels, bool(real)),
        None if isinstance(space, Masked) else spectra({**real, **exported}, space.channels),
    ]


IMAGES, ARRAYS = Pictures(64, _draw_images), Pictures(128, _draw_array)
POINTS, TABLES = Pictures(5000, _draw_points), Pictures(5000, _draw_table)


def comparison(samples: Sets, reference: np.ndarray | None, columns: Sequence[str]) -> Sheet:
    """Points share one window, which the first set fixes. A wide table is shown on its two principal components."""
    sets = _sets(samples, reference)
    sheet = Sheet("samples", len(sets) if len(sets) <= 5 else 3 if len(sets) in (6, 9) else 4)
    first = sets[0][1]
    if first.ndim == 4:
        for title, rows in sets:
            with sheet.panel(title, PICTURE) as axes:
                _grid(axes, rows, min(len(rows) for _, rows in sets))
        return sheet

    names = _names(columns, first.shape[1])
    if len(names) > 2:
        project = fit_pca(first)
        sets = [(title, project(rows)) for title, rows in sets]
        names = ["first principal component", "second principal component"]
    limits = [axis_limits(column, margin=0.12) for column in sets[0][1].T]
    count = max(500, min(len(rows) for _, rows in sets))  # More dots would look like more density.
    for place, (title, rows) in enumerate(sets):
        colour = MUTED if place == 0 and reference is not None else ACCENT
        with sheet.panel(title, SCATTER) as axes:
            if len(names) == 1:
                counts, edges = np.histogram(rows[:, 0], _BINS, limits[0])
                axes.stairs(counts / len(rows), edges, fill=True, color=colour)
                axes.set(yticks=[])
            else:
                axes.set(ylim=limits[1], ylabel=label(names[1]))
                axes.locator_params(nbins=4)
                scatter(axes, rows[:count, 0], rows[:count, 1], colour, count)
            axes.set(xlim=limits[0], xlabel=label(names[0]))
            _note_out_of_view(axes, rows, limits)
    return sheet


def column_histograms(samples: Sets, reference: np.ndarray | None, columns: Sequence[str]) -> Sheet | None:
    """For a table, the first twelve columns that vary, with an outline for each set of samples."""
    sets = _sets(samples, reference)
    first = sets[0][1]
    if first.ndim != 2 or first.shape[1] <= 2 or not varying(first).any():
        return None
    shown, names = np.flatnonzero(varying(first))[:_MAX_COLUMNS], _names(columns, first.shape[1])
    cells = [(title, rows[:, shown]) for title, rows in sets]
    real = None if reference is None else cells.pop(0)[1]
    return each_column(dict(cells), real, [Column(names[at], "real") for at in shown], "reference")


def _sets(samples: Sets, reference: np.ndarray | None) -> list[tuple[str, np.ndarray]]:
    sets = [*([] if reference is None else [("reference", reference)]), *samples.items()]
    shapes = {rows.shape[1:] for _, rows in sets}
    if len(shapes) != 1 or sets[0][1].ndim not in (2, 4) or not all(len(rows) for _, rows in sets):
        raise InputError(
            "A comparison takes points (n, d) or images (n, H, W, C), all of one shape and none empty; "
            f"it got {[rows.shape for _, rows in sets]}."
        )
    if sets[0][1].ndim == 4:
        return sets
    sets = [(title, rows[:_MAX_POINTS].astype(np.float64)) for title, rows in sets]
    sets = [(title, np.where(np.isfinite(rows), rows, np.nan)) for title, rows in sets]
    # The first set fixes the axes, so it keeps only the rows that can.
    title, first = sets[0]
    first = first[~np.isnan(first).any(axis=1)]
    if not len(first):
        raise InputError(f"Every row of '{title}' holds NaN or infinity, so there is nothing to draw.")
    return [(title, first), *sets[1:]]


def _names(columns: Sequence[str], count: int) -> list[str]:
    if len(columns) == count:
        return list(columns)
    return [""] * count if count <= 2 else [f"column {number + 1}" for number in range(count)]


def _note_out_of_view(axes: Axes, rows: np.ndarray, limits: Sequence[tuple[float, float]]) -> None:
    """Say how many points the window leaves out, so that a poor model does not look tidy."""
    low, high = np.transpose(limits)
    if (outside := 1 - ((rows >= low) & (rows <= high)).all(axis=1).mean()) >= 0.01:
        axes.text(0.99, 0.99, f"{outside:.0%} out of view", transform=axes.transAxes, ha="right", va="top", size=8)


def _grid(axes: Axes, images: np.ndarray, count: int) -> None:
    _, height, width, _ = images.shape
    side = int(np.clip(220 // max(height, width), 2, 8))
    side = min(side, math.ceil(math.sqrt(count)))
    picture = tile(as_rgb(images[: min(count, side * side)]), side, padding=max(1, height // 32))
    axes.imshow(picture, interpolation="nearest" if max(picture.shape) <= 420 else "antialiased")
    bare(axes)
