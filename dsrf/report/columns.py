"""A typed table's samples beside real rows: column by column, and two columns at a time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from dsrf.report.panels import ACCENT, COLOURS, FAINT, MUTED, SCATTER, Frame, Sets, Sheet, label, legend, scatter
from dsrf.schema.columns import Column, value_range
from dsrf.schema.columns.spelling import spell

_MAX_COLUMNS = 60
_MAX_LEVELS = 10
_BINS = 30
_HISTOGRAM: Frame = ((2.8, 3.0), (0.09, 0.14, 0.82, 0.756))
_BARS: Frame = ((2.8, 3.0), (0.42, 0.14, 0.52, 0.756))

Titled = list[tuple[str, np.ndarray, str]]
"""Each set's title, rows and colour."""


def each_column(samples: Sets, real: np.ndarray | None, schema: Sequence[Column], real_title: str = "real") -> Sheet:
    """A histogram or a bar chart for each column, with real rows in grey and each set of samples in a colour."""
    sets: Titled = [] if real is None else [(real_title, real, FAINT)]
    sets += [(title, rows, COLOURS[at % len(COLOURS)]) for at, (title, rows) in enumerate(samples.items())]
    sheet = Sheet("columns", 4)
    for at, column in [item for item in enumerate(schema) if item[1].type != "id"][:_MAX_COLUMNS]:
        cells = [(title, rows[:, at], colour) for title, rows, colour in sets]
        draw, frame = (_bars, _BARS) if column.has_levels else (_histogram, _HISTOGRAM)
        with sheet.panel(column.name, frame) as axes:
            draw(axes, cells, column)
            if not sheet.panels:
                legend(axes, [title for title, _, _ in sets])
    return sheet


def closest_pair(samples: Sets, real: np.ndarray | None, schema: Sequence[Column]) -> Sheet:
    """A scatter plot for each set, of the two columns that are most closely related. Numbers come before levels."""
    sets: Titled = [] if real is None else [("real", real, MUTED)]
    sets += [(title, rows, ACCENT) for title, rows in samples.items()]
    first = sets[0][1]
    variety = [
        (column.type != "id") * min(len(np.unique(cells)), _BINS) for column, cells in zip(schema, first.T, strict=True)
    ]
    worth = np.array([count / (4 if column.has_levels else 1) for column, count in zip(schema, variety, strict=True)])
    ranks = np.nan_to_num(first).argsort(axis=0).argsort(axis=0)
    related = np.abs(np.atleast_2d(np.corrcoef(ranks.T))) if len(first) > 1 else np.zeros((len(schema),) * 2)
    interest = np.outer(worth, worth) * np.where(related > 0.98, 0.001, related + 0.002)  # A copy shows nothing.
    np.fill_diagonal(interest, 0)
    pair = np.unravel_index(interest.argmax(), interest.shape)

    sheet, count = Sheet("samples", min(len(sets), 4)), min(len(rows) for _, rows, _ in sets)
    for title, rows, colour in sets:
        with sheet.panel(title, SCATTER) as axes:
            jitter = np.random.default_rng(0).uniform(-0.35, 0.35, (2, count))  # Or equal values would hide each other.
            x, y = (rows[:count, at] + noise * schema[at].step for at, noise in zip(pair, jitter, strict=True))
            for name, axis, at in zip("xy", (axes.xaxis, axes.yaxis), pair, strict=True):
                low, high = _window(first[:, at], schema[at])
                limits = (low - (high - low) / 20, high + (high - low) / 20)
                axes.set(**{f"{name}lim": limits, f"{name}label": label(schema[at].name)})
                _ticks(axis, schema[at], first[:, at])
            scatter(axes, x, y, colour, count)
    return sheet


def _bars(axes: Axes, sets: Titled, column: Column) -> None:
    """The commonest levels, then all the others, then the missing values."""
    size = len(column.levels)
    codes = [np.nan_to_num(cells, nan=size + 1).clip(max=size + 1).astype(np.int64) for _, cells, _ in sets]
    shares = np.array([np.bincount(part, minlength=size + 2) / len(part) for part in codes])
    common = np.argsort(-shares[0, :size], kind="stable")[:_MAX_LEVELS]
    shares[:, size] = 1 - shares[:, common].sum(axis=1) - shares[:, -1]
    shown = [*common, *(at for at in (size, size + 1) if shares[:, at].max() > 1e-9)]
    names = [*column.levels, f"({size - len(common):,} more)", "(missing)"]
    height, places = 0.8 / len(sets), np.arange(len(shown))
    for at, (_, _, colour) in enumerate(sets):
        axes.barh(places + (at + 0.5) * height - 0.4, 100 * shares[at, shown], height, color=colour)
    axes.set_yticks(places, [label(names[at], 16) for at in shown])
    axes.set(ylim=(max(len(shown), 5) - 0.5, -0.5), xlabel="% of rows")
    axes.tick_params(axis="y", length=0)
    axes.locator_params("x", nbins=4)


def _histogram(axes: Axes, sets: Titled, column: Column) -> None:
    low, high = _window(sets[0][1], column)
    width = (high - low) / (_BINS if column.step else np.clip(round(1.5 * len(sets[0][1]) ** 0.5), 8, _BINS))
    if column.step:  # Every bin holds equally many possible values, or the picture would show a comb.
        width = np.ceil(width / column.step) * column.step
    edges = low + width * np.arange(np.ceil((high - low) / width - 1e-9) + 1)
    for _, cells, colour in sets:
        shares = np.histogram(cells.clip(edges[0], edges[-1])[~np.isnan(cells)], edges)[0] / len(cells)
        axes.stairs(shares, edges, color=colour, fill=colour == FAINT, linewidth=1.3 * (colour != FAINT))
    missing = [np.isnan(cells).mean() for _, cells, _ in sets]
    axes.set(yticks=[], xlabel="missing: " + " and ".join(f"{share:.1%}" for share in missing) if any(missing) else "")
    axes.set_ylim(top=1.25 * axes.get_ylim()[1])
    axes.spines["left"].set_visible(False)
    _ticks(axes.xaxis, column, sets[0][1])


def _window(cells: np.ndarray, column: Column) -> tuple[float, float]:
    filled = cells[~np.isnan(cells)]
    low, high = np.quantile(filled, [0.002, 0.998], method="nearest") if len(filled) else (0, 0)
    margin = column.step / 2 or (0 if high > low else max(abs(high), 1) / 2)
    return low - margin, high + margin


def _ticks(axis: Axis, column: Column, cells: np.ndarray) -> None:
    if column.has_levels or column.is_time or column.origin:
        ends = np.array(value_range(cells))
        places = (ends[0] + (ends[1] - ends[0]) * np.array([0.2, 0.8])) // column.step * column.step
        axis.set_ticks(
            places, [label(text, 16 if column.type != "datetime" else 20) for text in spell(places, column)], size=7
        )
    else:
        axis.set_major_locator(MaxNLocator(4, integer=column.type == "whole"))
