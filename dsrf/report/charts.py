"""Charts of a run: scores over NFE, loss curves, and the distances behind the test for copies."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator, PercentFormatter

from dsrf.report.content import Arm, Content
from dsrf.report.panels import ACCENT, CHART, COLOURS, INK, MUTED, NAMED_CHART, Sheet, label, legend
from dsrf.report.wording import aim, capitalised, is_share, metric_name

Looks = Mapping[str, dict[str, Any]]

_CURVE_POINTS = 150


def line_looks(arms: Sequence[Arm]) -> Looks:
    """Each model's line: a colour for the arm, grey for the base, and dashes for every round but the last."""
    looks, colours = {}, cycle(COLOURS)
    for arm in reversed(arms):
        colour = MUTED if arm.name == "base" else next(colours)
        for age, model in enumerate(reversed(arm.models)):
            dashes = (0, (max(1, 5 - 2 * age), 1.5)) if age else "-"
            looks[model] = {"color": colour, "linestyle": dashes, "linewidth": 1.1 if age else 1.8}
            looks[model]["markerfacecolor"] = "white" if age else colour  # A single score has no line to dash.
    return dict(reversed(looks.items()))


def score_charts(content: Content, looks: Looks) -> Sheet:
    """Each metric over NFE. Scores at a single NFE would hide each other there, so those go side by side."""
    sheet = Sheet("scores", 2)
    counts = sorted({score.nfe for score in content.scores})
    over_nfe = len(counts) > 1
    for metric in content.metrics:
        series = {model: scores for model in looks if (scores := content.scores_of(model, metric))}
        with sheet.panel(capitalised(metric_name(metric)), CHART if over_nfe else NAMED_CHART) as axes:
            for place, (model, scores) in enumerate(series.items()):
                places = [score.nfe for score in scores] if over_nfe else [place]
                values, errors = np.array([(score.value, score.error or 0) for score in scores]).T
                axes.vlines(places, values - errors, values + errors, color=looks[model]["color"], linewidth=1)
                axes.plot(places, values, marker="o", markersize=4.5, **looks[model])
            if over_nfe:
                _nfe_axis(axes, counts)
            else:
                _model_axis(axes, list(series))
            names = list(series) if over_nfe else []  # Side by side, the axis names the models.
            if floor := content.floor(metric):
                axes.axhline(floor, color=INK, linestyle=":", linewidth=1)
                names.append("floor")
            axes.set_ylabel(aim(metric))
            if is_share(metric):
                low, high = axes.get_ylim()
                axes.set_ylim(max(low, -high / 30), high)
                axes.yaxis.set_major_formatter(PercentFormatter(1))
                axes.grid(axis="y")
            else:
                fit_scale(axes)
            if names:
                legend(axes, names)
    return sheet


def _nfe_axis(axes: Axes, counts: Sequence[int]) -> None:
    axes.set(xscale="log", xlabel="Euler steps (NFE)")
    axes.set_xticks(counts, map(str, counts))
    axes.xaxis.set_minor_locator(NullLocator())


def _model_axis(axes: Axes, models: Sequence[str]) -> None:
    names = [label(model, 18) for model in models]
    axes.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor")
    axes.set_xlim(-0.5, len(names) - 0.5)


def loss_chart(content: Content, looks: Looks) -> Sheet | None:
    """The base model apart from the rest: its loss has a large part that no training removes."""
    base = {model for arm in content.all_arms() if arm.name == "base" for model in arm.models}
    sheet = Sheet("losses", 2)
    for title, is_base in (("Base model", True), ("Later stages", False)):
        curves = [curve for curve in content.losses if len(curve.steps) and (curve.model in base) == is_base]
        if not curves:
            continue
        with sheet.panel(title, CHART) as axes:
            for curve in curves:
                parts = np.array_split(np.array([curve.steps, curve.losses]).T, min(len(curve.steps), _CURVE_POINTS))
                steps, losses = np.array([part.mean(axis=0) for part in parts]).T
                axes.plot(steps, losses, marker="o" if len(steps) == 1 else "", **looks[curve.model])
            axes.set(xlabel="training step", ylabel="loss")
            fit_scale(axes)
            legend(axes, [curve.model for curve in curves])
    return sheet if sheet.panels else None


def novelty_chart(novelty: Mapping[str, Any]) -> Sheet:
    sheet = Sheet("novelty", 1)
    with sheet.panel("Distance to the nearest training row", CHART) as axes:
        for key, colour in (("held_out_percentiles", MUTED), ("sample_percentiles", ACCENT)):
            axes.plot(novelty[key], np.linspace(0, 1, len(novelty[key])), color=colour, linewidth=1.8)
        farthest = max(novelty["held_out_percentiles"][-3], novelty["sample_percentiles"][-3]) or 1
        axes.set(xlabel="distance", ylabel="share within that distance", xlim=(-0.02 * farthest, 1.1 * farthest))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.grid(axis="y")
        legend(axes, ["held-out rows", "samples"])
    return sheet


def fit_scale(axes: Axes) -> None:
    """A logarithmic y axis if the lines' values span more than a decade."""
    values = np.concatenate([line.get_ydata() for line in axes.lines])
    finite = values[np.isfinite(values)]
    if len(finite) and 0 < 10 * finite.min() < finite.max():
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if finite.max() < 1000 * finite.min() else (1,)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))  # The default writes mathtext.
        axes.yaxis.set_minor_locator(NullLocator())
    axes.grid(axis="y")
