"""A flow from data to data: each source beside its result."""

import numpy as np
import torch

from dsrf.models.spaces import Array, Images, Space
from dsrf.report.arranging import fit_pca
from dsrf.report.arrays import array_samples
from dsrf.report.gallery import above_sheet
from dsrf.report.panels import ACCENT, FAINT, MUTED, SCATTER, Sheet, legend

_IMAGES, _POINTS = 32, 200


def transport_sheet(source_space: Space, sources: np.ndarray, space: Space, results: np.ndarray) -> Sheet:
    if isinstance(space, Images):
        return above_sheet("sources", "sources", sources, results[:_IMAGES])
    if isinstance(space, Array):
        sets = {"sources": sources, "their results": results}
        panels = [array_samples({title: rows}, space.channels, False).panels[0] for title, rows in sets.items()]
        return Sheet("sources", 2, panels)
    starts, ends = (
        own.encode(torch.from_numpy(rows[:_POINTS])).numpy()
        for own, rows in ((source_space, sources), (space, results))
    )
    if starts.shape[1] > 2:
        starts, ends = map(fit_pca(np.concatenate([starts, ends])), (starts, ends))
    elif starts.shape[1] == 1:
        starts, ends = (np.pad(rows, [(0, 0), (0, 1)], constant_values=at) for at, rows in enumerate((starts, ends)))
    with (sheet := Sheet("sources", 2)).panel("each source and its result", SCATTER) as axes:
        for rows, colour in ((starts, MUTED), (ends, ACCENT)):
            axes.plot(*rows.T, ".", color=colour, markersize=2.5)
        legend(axes, ["source", "result"])
        axes.plot(*np.stack([starts, ends]).transpose(2, 0, 1), color=FAINT, linewidth=0.5, zorder=0)
        axes.set(xlabel="in units of each set's own std", xmargin=0.3, ymargin=0.3)  # The margin holds the legend.
    return sheet
