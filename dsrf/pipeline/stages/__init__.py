"""The stages of a run. To add one, write its file and name its class in `STAGES`."""

from dsrf.pipeline.stages.base_model import Train
from dsrf.pipeline.stages.pairs import MakePairs
from dsrf.pipeline.stages.refine import Refine
from dsrf.pipeline.stages.retraining import Distill, Reflow
from dsrf.pipeline.stages.stage import Context, Stage
from dsrf.pipeline.stages.tune import Tune

STAGES: list[type[Stage]] = [Train, Tune, MakePairs, Reflow, Distill, Refine]
"""In the order in which they run."""

__all__ = ["STAGES", "Context", "Distill", "MakePairs", "Refine", "Reflow", "Stage", "Train", "Tune", "planned"]


def planned(context: Context) -> list[Stage]:
    """The stages that one arm's settings ask for."""
    context.stages = [stage for kind in STAGES for stage in kind.planned(context)]
    return context.stages
