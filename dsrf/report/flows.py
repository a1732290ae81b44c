"""The figures of a diagnosis. Each has a row of panels for each model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection

from dsrf.diagnostics import Diagnosis
from dsrf.diagnostics.mechanism import Mechanism
from dsrf.diagnostics.plane import Plane
from dsrf.report.charts import Looks, fit_scale, line_looks
from dsrf.report.content import Arm
from dsrf.report.panels import ACCENT, CHART, COLOURS, INK, MAP, MUTED, PICTURE, PLOT, Sheet, bare, legend
from dsrf.report.wording import number

_ARROW_STRIDE = 3


def save_diagnosis_figures(diagnoses: Mapping[str, Diagnosis], folder: Path) -> list[Path]:
    """Write the figures of the named diagnoses into `folder`, as PNG files."""
    sheets = diagnosis_sheets(diagnoses, line_looks([Arm(name, [name]) for name in diagnoses]))
    return [sheet.save(Path(folder) / f"{sheet.name}.png") for sheet in sheets]


def diagnosis_sheets(diagnoses: Mapping[str, Diagnosis], looks: Looks) -> list[Sheet]:
    if not diagnoses:
        return []
    mechanism, maps, split = Sheet("mechanism", 3), Sheet("divergence-maps", 3), Sheet("helmholtz", 3)
    damped, projected = Sheet("paths-without-dipole", 3), Sheet("paths-projected", 3)
    for name, diagnosis in diagnoses.items():
        if plane := diagnosis.plane:
            _mechanism_maps(mechanism, name, diagnosis.mechanism, plane)
            _divergence_maps(maps, name, plane)
            _split(split, name, plane)
            _paths(damped, name, plane.damped, plane)
            _paths(projected, name, plane.projected, plane)
        _correlation(mechanism, name, diagnosis.mechanism)
    sheets = (_over_time(diagnoses, looks), mechanism, projected, maps, split, damped)
    return [sheet for sheet in sheets if sheet.panels]


def _over_time(diagnoses: Mapping[str, Diagnosis], looks: Looks) -> Sheet:
    sheet = Sheet("over-time", 2)
    curves = {name: diagnosis.summary()["over_time"] for name, diagnosis in diagnoses.items()}
    for title, key, meaning in (
        ("Divergence along the paths", "mean_abs_divergence", "mean |div v|"),
        ("Straightness", "straightness", "0 is straight"),
    ):
        with sheet.panel(title, CHART) as axes:
            for name, curve in curves.items():
                axes.plot(curve["t"], curve[key], **looks[name])
            axes.set(xlabel="t", ylabel=meaning, xlim=(0, 1))
            fit_scale(axes)
            legend(axes, curves)
    return sheet


def _mechanism_maps(sheet: Sheet, name: str, mechanism: Mechanism, plane: Plane) -> None:
    for title, values in (("convergence", mechanism.convergence), ("compression", mechanism.compression)):
        with sheet.panel(f"{name}: {title}", MAP) as axes:
            order = np.argsort(values)
            x, y = mechanism.points[order].T
            top = np.quantile(values, 0.99) or 1
            dots = axes.scatter(x, y, 4, values[order], cmap="viridis", vmin=0, vmax=top, linewidths=0)
            _colour_bar(axes, dots)
            bare(axes, plane.window)


def _correlation(sheet: Sheet, name: str, mechanism: Mechanism) -> None:
    pearson, _ = mechanism.correlations()
    x, y = mechanism.convergence, mechanism.compression
    with sheet.panel(name if pearson is None else f"{name}: r = {pearson:.2f}", PLOT) as axes:
        size, alpha = (3, 0.4) if len(x) > 500 else (7, 0.7)
        axes.plot(x, y, ".", color=ACCENT, markersize=size, markeredgewidth=0, alpha=alpha)
        if pearson is not None:
            ends = np.array([x.min(), x.max()])
            axes.plot(ends, np.polynomial.Polynomial.fit(x, y, 1)(ends), color=INK, linewidth=1, scaley=False)
        axes.set(xlabel="convergence", ylabel="compression")
        axes.locator_params(nbins=4)


def _divergence_maps(sheet: Sheet, name: str, plane: Plane) -> None:
    top = np.quantile(np.abs(list(plane.divergence.values())), 0.98) or 1
    for t, divergence in plane.divergence.items():
        with sheet.panel(f"{name}: div v at t = {t:g}", MAP) as axes:
            image = axes.imshow(
                divergence, "RdBu_r", vmin=-top, vmax=top, origin="lower", extent=plane.window, interpolation="bilinear"
            )
            _colour_bar(axes, image)
            bare(axes, plane.window)


def _split(sheet: Sheet, name: str, plane: Plane) -> None:
    parts = {"velocity": plane.transport + plane.dipole, "transport": plane.transport, "dipole": plane.dipole}
    left, right, bottom, top = plane.window
    cells = len(plane.dipole)
    some = slice(1, None, _ARROW_STRIDE)
    x, y = np.linspace(left, right, cells)[some], np.linspace(bottom, top, cells)[some]
    # One scale for the three, so that the arrows add up.
    longest = np.quantile(np.linalg.norm(list(parts.values()), axis=-1), 0.97) or 1
    for (title, part), colour in zip(parts.items(), (INK, ACCENT, COLOURS[1]), strict=True):
        with sheet.panel(f"{name}: {title}", PICTURE) as axes:
            u, v = part[some, some].transpose(2, 0, 1)
            axes.quiver(x, y, u, v, color=colour, pivot="middle", scale=longest * len(x) / 1.2, width=0.005)
            bare(axes, plane.window)


def _paths(sheet: Sheet, name: str, by_alpha: Mapping[float, np.ndarray], plane: Plane) -> None:
    for alpha, states in by_alpha.items():
        with sheet.panel(f"{name}: alpha = {alpha:g}", PICTURE) as axes:
            axes.add_collection(LineCollection(list(states.swapaxes(0, 1)), colors=ACCENT, linewidths=0.7, alpha=0.6))
            axes.plot(*states[0].T, ".", color=MUTED, markersize=2)
            axes.plot(*states[-1].T, ".", color=COLOURS[1], markersize=4)
            bare(axes, plane.window)


def _colour_bar(axes: Axes, colours: ScalarMappable) -> None:
    """Drawn by hand, as Matplotlib's own takes longer than the map above it."""
    values = np.linspace(*colours.get_clim(), 128)
    place: dict[str, Any] = {"transform": axes.transAxes, "clip_on": False}
    axes.imshow(colours.to_rgba(values[None]), extent=(0.1, 0.9, -0.065, -0.03), **place)
    for x, value in zip((0.1, 0.9), colours.get_clim(), strict=True):
        axes.text(x, -0.085, number(value), ha="center", va="top", size=8, color=MUTED, **place)
