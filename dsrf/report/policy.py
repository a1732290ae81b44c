"""A policy's chunks, drawn over a real episode."""

import numpy as np

from dsrf.report.content import PolicyContent
from dsrf.report.panels import ACCENT, CHART, COLOURS, INK, Sheet, legend


def chunk_sheet(policy: PolicyContent) -> Sheet:
    """One panel for each joint. Neighbouring starts differ in colour, since their chunks overlap."""
    sheet = Sheet("samples", 2 if len(policy.joints) <= 4 else 3)
    for joint, name in enumerate(policy.joints):
        with sheet.panel(name, CHART) as axes:
            for place, (start, chunks) in reversed(list(enumerate(zip(policy.starts, policy.chunks, strict=True)))):
                steps, marker = start + np.arange(chunks.shape[1]), "." if chunks.shape[1] == 1 else ""
                colour = COLOURS[1] if place % 2 else ACCENT
                axes.plot(steps, chunks[..., joint].T, color=colour, linewidth=0.8, alpha=0.7, marker=marker)
            axes.plot(policy.real[:, joint], color=INK, linewidth=1.3)
            axes.set(xlabel="step of the episode")
            axes.ticklabel_format(axis="y", useOffset=False)
            if not joint:
                legend(axes, ["predicted chunks", "demonstration"])
    return sheet
