"""Arrays as pictures: curves for sequences, heat maps for fields, and the spectra of both."""

import math
from typing import Literal

import numpy as np
from matplotlib.axes import Axes

from dsrf.report.arranging import tile
from dsrf.report.panels import ACCENT, COLOURS, MUTED, PLOT, Frame, Sets, Sheet, axis_limits, bare, legend
from dsrf.schema.channels import Channels, channels_first

_MAX_CHANNELS, _FEW = 16, 4
_PATHS, _CURVES, _MAPS = 60, 4, 4
_MAX_PATH_POINTS, _MAX_CURVE_POINTS = 500, 2000
_UNLIKE = 5
_WIDTH, _BAND, _ABOVE = 2.8, 0.62, 0.4  # In inches.


def array_samples(sets: Sets, channels: Channels, has_reference: bool) -> Sheet:
    """The first set fixes the scales, and a row has the same colour or place in every set.

    Two short channels are drawn as paths in a plane, and a volume by its middle slice.
    """
    states = {title: _states(rows, channels) for title, rows in sets.items()}
    first, sheet = next(iter(states.values())), Sheet("samples", min(4, len(sets)))
    if is_in_stds := _has_unlike_lines(next(iter(sets.values())), first):
        mean, std = first.mean(axis=(0, 3), keepdims=True), first.std(axis=(0, 3), keepdims=True)
        states = {title: (rows - mean) / np.where(std > 0, std, 1) for title, rows in states.items()}
        first = next(iter(states.values()))
    limits = [axis_limits(first[:, channel]) for channel in range(min(first.shape[1], _MAX_CHANNELS))]
    are_paths = first.ndim == 3 and len(limits) == 2 and first.shape[2] <= _MAX_PATH_POINTS
    frame = PLOT if are_paths else _frame(len(limits), first.ndim == 3)
    for place, (title, rows) in enumerate(states.items()):
        with sheet.panel(title, frame) as axes:
            if are_paths:
                colour = MUTED if has_reference and not place else ACCENT
                axes.plot(rows[:_PATHS, 0].T, rows[:_PATHS, 1].T, color=colour, linewidth=0.6, alpha=0.6)
                axes.set(xlim=limits[0], ylim=limits[1], xlabel="channel 0", ylabel="channel 1")
            else:
                (_curves if first.ndim == 3 else _heat_maps)(axes, rows, limits)
            if is_in_stds:
                axes.set_title("a line for each channel, in units of its std", loc="left", y=0.98, size=7, color=MUTED)
    return sheet


def spectra(sets: Sets, channels: Channels) -> Sheet | None:
    """Each channel's mean power along the rows' longest side. Grain shows as too much power on the right."""
    states = {title: _states(rows, channels) for title, rows in sets.items()}
    first, sheet = next(iter(states.values())), Sheet("spectra", 4)
    axis = 1 + int(np.argmax(first.shape[2:]))
    if (length := first.shape[axis + 1]) < 4:
        return None
    for channel in range(min(first.shape[1], _MAX_CHANNELS)):
        with sheet.panel(f"channel {channel}", PLOT) as axes:
            for rows, colour in zip(states.values(), (MUTED, *COLOURS), strict=False):
                series = np.moveaxis(rows[:, channel], axis, -1).reshape(-1, length)
                centred = series - series.mean(axis=1, keepdims=True)
                power = np.square(np.abs(np.fft.rfft(centred * np.hanning(length)))).mean(axis=0) / length
                axes.plot(np.fft.rfftfreq(length)[1:], 10 * np.log10(power[1:] + 1e-30), color=colour, linewidth=1.2)
            axes.set(xlabel="cycles a step", ylabel="power in dB")
            if not channel:
                legend(axes, list(states)[: len(axes.lines)])
    return sheet


def _states(rows: np.ndarray, channels: Channels) -> np.ndarray:
    """`(n, C, T)` or `(n, C, H, W)`."""
    states = channels_first(np.nan_to_num(rows.astype(np.float64), posinf=0, neginf=0), channels)
    while states.ndim > 4:
        states = states[:, :, states.shape[2] // 2]
    if states.ndim == 3 and states.shape[2] <= _FEW < states.shape[1]:
        states = states.swapaxes(1, 2)  # An imported network's rows are not known to have their channels first.
    is_one_map = states.ndim == 3 and states.shape[1] > _MAX_CHANNELS  # As a spectrogram is.
    return states[:, None] if states.ndim == 2 or is_one_map else states


def _has_unlike_lines(rows: np.ndarray, states: np.ndarray) -> bool:
    """Whether they are many channels, drawn as the lines of one map, that no one scale would show."""
    return rows.ndim == 3 and states.ndim == 4 and states.std() > _UNLIKE * np.median(states.std(axis=(0, 3)))


def _frame(bands: int, has_ticks: bool) -> Frame:
    """A panel grows with its channels, so that each stays legible."""
    (left, right, below), height = (0.2, 0.04, 0.48) if has_ticks else (0.03, 0.02, 0.1), max(3.0, 0.8 + bands * _BAND)
    return (_WIDTH, height), (left, below / height, 1 - left - right, 1 - (below + _ABOVE) / height)


def _bands(axes: Axes, count: int, total: int, side: Literal["left", "right"], width: float = 1) -> list[Axes]:
    """Axes for each channel, one below another, since their units may differ."""
    bare(axes)
    gap = 0.26 if count > _FEW else 0.08 * count * (count > 1)
    bands = [axes.inset_axes((0, 1 - (at + 1) / count, width, (1 - gap) / count)) for at in range(count)]
    for at, band in enumerate(bands if total > 1 else ()):
        band.set_title(f"channel {at}" + f" of {total}" * (count < total), loc=side, y=1, size=7, color=MUTED, pad=1.5)
    return bands


def _in_units(axes: Axes) -> None:
    axes.locator_params(axis="y", nbins=3, min_n_ticks=2)
    axes.tick_params(axis="y", labelsize=7, length=2, pad=2)
    axes.yaxis.get_offset_text().set_fontsize(7)


def _curves(axes: Axes, rows: np.ndarray, limits: list[tuple[float, float]]) -> None:
    steps = np.arange(0, rows.shape[2], math.ceil(rows.shape[2] / _MAX_CURVE_POINTS))
    are_apart = len(limits) == 1 and rows.shape[2] > _MAX_PATH_POINTS  # Long rows would hide each other.
    bands = _bands(axes, _CURVES if are_apart else len(limits), rows.shape[1], "right")
    for place, band in enumerate(bands):
        channel = 0 if are_apart else place
        for number in range(min(len(rows), _CURVES))[slice(place, place + 1) if are_apart else slice(None)]:
            band.plot(steps, rows[number, channel, steps], color=COLOURS[number], linewidth=0.8, alpha=0.8)
        band.set(ylim=limits[channel])
        band.tick_params(axis="x", bottom=band is bands[-1], labelbottom=band is bands[-1])
        _in_units(band)
    bands[-1].set(xlabel="step")
    bands[-1].locator_params(axis="x", nbins=4, integer=True)


def _heat_maps(axes: Axes, rows: np.ndarray, limits: list[tuple[float, float]]) -> None:
    """A line of samples for each channel, beside its colour bar. With one channel, samples fill several lines."""
    _, channels, height, width = rows.shape
    across = int(np.clip(round((_MAPS if channels > 2 else 3) * math.sqrt(height / width)), 1, 2 * _MAPS))
    down = int(np.clip(round(across * width / height), 1, 2 * _MAPS)) if channels == 1 else 1
    for channel, band in enumerate(_bands(axes, len(limits), channels, "left", width=0.78)):
        grid = tile(rows[: across * down, channel], across, padding=max(1, width // 24), background=np.nan)
        low, high = limits[channel]
        is_thin = max(height, width) > 4 * min(height, width)
        image = band.imshow(grid, cmap="viridis", vmin=low, vmax=high, aspect="auto" if is_thin else "equal")
        bare(band)
        bar = band.inset_axes((1.03, 0, 0.04, 1))
        axes.figure.colorbar(image, cax=bar).outline.set_visible(False)
        _in_units(bar)
        bar.locator_params(axis="y", nbins=2 if channels > 2 else 4)
