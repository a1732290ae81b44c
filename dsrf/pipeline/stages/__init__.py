"""The stages of a run. `register_stage` adds one that takes an arm's last model and makes the next."""

from dsrf.pipeline.stages.base_model import Import, Train
from dsrf.pipeline.stages.choosing import Choose, TryStudent
from dsrf.pipeline.stages.finishing import Export, Scores, WriteReport
from dsrf.pipeline.stages.pairs import MakePairs
from dsrf.pipeline.stages.refine import Refine
from dsrf.pipeline.stages.retraining import Distill, Reflow
from dsrf.pipeline.stages.stage import STAGES, Stage, stage_of
from dsrf.pipeline.stages.training import TrainingStage
from dsrf.pipeline.stages.tune import Tune
from dsrf.planning.config import FINISHING

for _stage in (Train, Import, Tune, MakePairs, Reflow, Distill, Refine, Choose, Export, Scores, WriteReport):
    STAGES[_stage.kind] = _stage
STAGES["student"] = TryStudent  # Its own `kind` is distillation's, whose settings and lineage it has.


def register_stage(stage: type[Stage], settings: type, model_name: str) -> None:
    """The stage gets a section of `settings` under its `kind`. It runs, after refinement, once a user names that."""
    STAGES[stage.kind], FINISHING[stage.kind] = stage, (model_name, settings)
