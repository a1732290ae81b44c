"""Figures as sheets of equal panels. A file tiles them; the page lays them out itself, to suit any screen."""

import io
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image

from dsrf.store.atomic import write_bytes

INK, MUTED, FAINT, ACCENT = "#1c2430", "#5f6b7a", "#c9d0d9", "#1f66b3"
COLOURS = (ACCENT, "#d9730d", "#12896b", "#a64d9c", "#c23b3b", "#8a7a12", "#3aa6c9")

Sets = Mapping[str, np.ndarray]
"""Rows by their title."""

# A panel's size in inches, and its axes' left, bottom, width and height as shares of that.
Frame = tuple[tuple[float, float], tuple[float, float, float, float]]
PICTURE: Frame = ((2.8, 3.0), (0.03, 0.02, 0.94, 0.877))
PLOT: Frame = ((2.8, 3.0), (0.23, 0.16, 0.73, 0.737))
SCATTER: Frame = ((2.8, 3.0), (0.15, 0.14, 0.81, 0.756))
MAP: Frame = ((2.8, 3.0), (0.09, 0.132, 0.82, 0.765))
CHART: Frame = ((4.6, 3.5), (0.165, 0.135, 0.8, 0.775))
NAMED_CHART: Frame = ((4.6, 3.5), (0.165, 0.26, 0.8, 0.65))

_DPI = 160
_TITLE_PIXELS = 41
_ENCODINGS: dict[str, dict[str, int]] = {"png": {"compress_level": 2}, "jpeg": {"quality": 88, "subsampling": 0}}
_FALLBACK_FONTS = ("Noto Sans CJK JP", "Arial Unicode MS", "Microsoft YaHei", "WenQuanYi Zen Hei")
_STYLE = {
    "text.parse_math": False,  # Names come from the user, and a dollar sign in one is a dollar sign.
    "font.size": 9,
    "text.color": INK,
    "axes.labelcolor": MUTED,
    "axes.edgecolor": FAINT,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-4, 5),
    "grid.color": "#edf0f3",
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "legend.edgecolor": "none",
}


@dataclass
class Sheet:
    """A figure called `name`: its panels with their titles, in rows of `columns`."""

    name: str
    columns: int
    panels: list[tuple[str, Image.Image]] = field(default_factory=list)
    titled: bool = True
    """Whether each panel has its title drawn in."""

    @contextmanager
    def panel(self, title: str, frame: Frame) -> Iterator[Axes]:
        """Yield the axes of one more panel. Neither pyplot nor the user's Matplotlib settings take part."""
        with matplotlib.rc_context(_style()), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            size, box = frame
            figure = Figure(size, dpi=_DPI)
            canvas = FigureCanvasAgg(figure)
            middle, max_length = box[0] + box[2] / 2, round(size[0] * box[2] * 14)
            figure.text(middle, 1 - 0.2 / size[1], label(title, max_length), ha="center", size=10)
            yield figure.add_axes(box)
            canvas.draw()
        self.panels.append((title, Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")))

    def save(self, path: Path) -> Path:
        width, height = self.panels[0][1].size
        columns = min(self.columns, len(self.panels))
        sheet = Image.new("RGB", (width * columns, height * math.ceil(len(self.panels) / columns)), "white")
        for place, (_, image) in enumerate(self.panels):
            sheet.paste(image, (place % columns * width, place // columns * height))
        write_bytes(path, encode(sheet, "png"))
        return path


def without_title(panel: Image.Image) -> Image.Image:
    return panel.crop((0, _TITLE_PIXELS, *panel.size))


def encode(image: Image.Image, form: str) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, form, **_ENCODINGS[form])
    return buffer.getvalue()


def label(text: str, max_length: int = 28) -> str:
    """`text` on one line, cut in the middle to `max_length` characters: names tend to differ at their ends."""
    text = "".join(character if character.isprintable() else " " for character in text)
    return text if len(text) <= max_length else f"{text[: max_length // 3]}…{text[max_length // 3 - max_length + 1 :]}"


def legend(axes: Axes, names: Iterable[str]) -> None:
    """`names` belong to the last lines that were drawn, or else to the sets of bars or of stairs."""
    # A zero-width space, because Matplotlib leaves out a name that starts with an underscore.
    names = [f"\N{ZERO WIDTH SPACE}{label(name, 24)}" for name in names]
    handles = (axes.lines or axes.containers or axes.patches)[-len(names) :]
    axes.legend(handles, names, ncols=1 + (len(names) > 5), labelspacing=0.3, columnspacing=1, framealpha=0.75)


def scatter(axes: Axes, x: np.ndarray, y: np.ndarray, colour: str, count: int) -> None:
    """Dots of a size that suits `count` of them, in a `SCATTER` frame."""
    axes.plot(x, y, ".", color=colour, markersize=np.clip(200 / math.sqrt(count), 1.4, 4.5), mew=0, alpha=0.7)
    axes.tick_params(axis="y", labelrotation=90)  # Upright, a long number would push the column's name off the panel.
    for text in axes.get_yticklabels():
        text.set_verticalalignment("center")


def axis_limits(values: np.ndarray, margin: float = 0.08) -> tuple[float, float]:
    """The range of `values` without outliers, widened on each side by the share `margin`."""
    low, high = np.quantile(values, [0.002, 0.998])
    margin = margin * (high - low) or max(1, abs(high))
    return low - margin, high + margin


def bare(axes: Axes, window: tuple[float, float, float, float] | None = None) -> None:
    """No ticks, and a light border around `window` (left, right, bottom, top)."""
    axes.set_axis_off()
    if window is not None:
        axes.add_artist(Rectangle((0, 0), 1, 1, transform=axes.transAxes, fill=False, color=FAINT, clip_on=False))
        axes.axis(window)


def _style() -> dict[Any, Any]:
    installed = font_manager.get_font_names()
    fonts = ["DejaVu Sans", *(font for font in _FALLBACK_FONTS if font in installed)]
    # The defaults of the settings that the user changed: validating all of them for each panel is slow.
    defaults = matplotlib.rcParamsDefault
    changed = {key: defaults[key] for key in defaults if key != "backend" and matplotlib.rcParams[key] != defaults[key]}
    return {**changed, **_STYLE, "font.family": fonts}
