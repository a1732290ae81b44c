"""Arrays as pictures: curves for sequences, heat maps for fields, and the spectra of both."""

import math

import numpy as np
from matplotlib.axes import Axes

from dsrf.report.arranging import tile
from dsrf.report.panels import ACCENT, COLOURS, MUTED, PICTURE, PLOT, Sets, Sheet, axis_limits, bare, legend
from dsrf.schema.channels import Channels, channels_first

_MAX_CHANNELS, _MIN_BANDS = 4, 17
_CURVES, _MAPS = 60, 4
_MAX_CURVE_POINTS = 2000


def array_samples(sets: Sets, channels: Channels, has_reference: bool) -> Sheet:
    """The first set fixes the scales. Two channels are drawn as paths in a plane, and a volume by its middle slice."""
    states = {title: _states(rows, channels) for title, rows in sets.items()}
    first, sheet = next(iter(states.values())), Sheet("samples", min(4, len(sets)))
    for place, (title, rows) in enumerate(states.items()):
        with sheet.panel(title, PLOT if first.ndim == 3 else PICTURE) as axes:
            if first.ndim == 3:
                _curves(axes, rows, first, MUTED if has_reference and not place else ACCENT)
            else:
                _heat_maps(axes, rows, first)
    return sheet


def spectra(sets: Sets, channels: Channels) -> Sheet | None:
    """Each channel's mean power along the rows' longest side. Grain shows as too much power on the right."""
    states = {title: _states(rows, channels) for title, rows in sets.items()}
    first, sheet = next(iter(states.values())), Sheet("spectra", _MAX_CHANNELS)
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
    if states.ndim == 2 or (states.ndim == 3 and min(states.shape[1:]) >= _MIN_BANDS):  # As a spectrogram is.
        return states[:, None]
    while states.ndim > 4:
        states = states[:, :, states.shape[2] // 2]
    # An imported network's rows are not known to have their channels first.
    return states.swapaxes(1, 2) if states.ndim == 3 and states.shape[2] <= _MAX_CHANNELS < states.shape[1] else states


def _curves(axes: Axes, rows: np.ndarray, first: np.ndarray, colour: str) -> None:
    stride = math.ceil(rows.shape[2] / _MAX_CURVE_POINTS)
    shown = rows[:_CURVES, :, ::stride]
    if rows.shape[1] == 2:
        axes.plot(shown[:, 0].T, shown[:, 1].T, color=colour, linewidth=0.6, alpha=0.6)
        axes.set(xlim=axis_limits(first[:, 0]), ylim=axis_limits(first[:, 1]), xlabel="channel 0", ylabel="channel 1")
        return
    # Each channel has a band of its own, since their units may differ.
    count = min(rows.shape[1], _MAX_CHANNELS)
    for channel in range(count):
        low, high = axis_limits(first[:, channel])
        heights = (shown[: _CURVES // 6, channel].T - low) / (high - low) - channel - 0.5
        axes.plot(np.arange(0, rows.shape[2], stride), heights, color=colour, linewidth=0.6, alpha=0.7)
    axes.set_yticks(-np.arange(count), map(str, range(count)))
    axes.set(ylim=(0.5 - count, 0.5), xlabel="step", ylabel="channel")


def _heat_maps(axes: Axes, rows: np.ndarray, first: np.ndarray) -> None:
    """A row for each sample and a column for each channel; with one channel, samples fill the columns too."""
    _, channels, height, width = rows.shape
    across = _MAPS if channels == 1 else min(channels, _MAX_CHANNELS)
    count = across * int(np.clip(round(across * width / height), 1, 2 * _MAPS))
    limits = [axis_limits(first[:, channel]) for channel in range(min(channels, across))]
    low, high = np.transpose(limits)[..., None, None]
    maps = ((rows[:count, :across] - low) / (high - low)).reshape(-1, height, width)[:count]
    grid = tile(maps, across, padding=max(1, height // 16), background=np.nan)
    axes.imshow(grid, cmap="viridis", vmin=0, vmax=1, interpolation="nearest")
    bare(axes)
