"""All the settings of a run."""

from dataclasses import field, fields, replace
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from dsrf.data import DataSettings
from dsrf.errors import InputError
from dsrf.metrics import ScoreSettings
from dsrf.models.networks import Network
from dsrf.ode import Correction, Solver
from dsrf.pairs.settings import PairSettings
from dsrf.planning.overlay import Shape, overlay
from dsrf.planning.tune_settings import TuneSettings
from dsrf.settings import Positive, Record, Seed, added, merge, parse, settings, to_table
from dsrf.training.settings import (
    BaseSettings,
    DistillSettings,
    FlowSettings,
    RefineSettings,
    ReflowSettings,
    Resources,
)

Recipe = Literal["paper", "best"]
ArmName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]*$")]

_ARM_SECTIONS = ("pairs", "reflow", "distill", "refine")


@settings
class Config:
    preset: str = "demo"
    """The preset that the other settings start from."""
    recipe: Recipe = "paper"
    """The paper's method alone, or the stages that give the best one-step samples."""
    seed: Seed = 0
    """Decides every random draw."""
    holdout: Annotated[float, Field(ge=0, le=0.9)] = 0.0
    """The share of rows that are kept out of training, for scores to compare with."""
    diagnose: bool = True
    """Whether the report diagnoses the base model and each arm's first round, on at most `eval.count` paths."""
    data: DataSettings = field(default_factory=DataSettings)
    network: Network | None = None
    """The base model's network; none when that model was brought in."""
    train: BaseSettings = field(default_factory=BaseSettings)
    pairs: PairSettings = field(default_factory=PairSettings)
    reflow: ReflowSettings = field(default_factory=ReflowSettings)
    distill: DistillSettings | None = None
    """A last stage that fits the last round's pairs at a fixed step count. What it does not set is as in reflow."""
    eval: ScoreSettings = field(default_factory=ScoreSettings)
    tune: TuneSettings = field(default_factory=TuneSettings)
    resources: Resources = field(default_factory=Resources)
    compare: dict[ArmName, dict[str, Any]] = field(default_factory=dict)
    """Comparison arms from the same base model. Each is a table of changes to pairs, reflow, distill and refine."""
    named: tuple[str, ...] = added(())
    """The settings that the user gave, as opposed to defaults. dsrf fills this in, and never overrides them."""
    refine: RefineSettings | None = added(None)
    """A last stage that matches the one-step generator to real data, so that it can pass its teacher."""
    student: Network | None = added(None)
    """A network, described as `network` is, that retraining starts afresh in place of the base model's."""
    minutes: Positive | None = added(None)
    """`dsrf run` times this machine, and sizes the network and each count that is not named to take this long."""
    sized_for: Positive | None = added(None)
    """The `minutes` that the counts have been sized for. dsrf fills this in, so that a run is sized only once."""

    @model_validator(mode="before")
    @classmethod
    def _distill_like_reflow(cls, table: Any) -> Any:
        if not isinstance(table, dict) or not isinstance(table.get("distill"), dict):
            return table
        shared = {field.name for field in fields(FlowSettings)}
        inherited = {key: value for key, value in table.get("reflow", {}).items() if key in shared}
        return {**table, "distill": inherited | table["distill"]}

    def arm(self, name: str, shape: Shape) -> "Config":
        """The settings of the comparison arm `name`."""
        if name in ("base", "reflow", self.recipe):
            raise InputError(f"compare.{name} has a name that the main arm uses. Call it something else.")
        if others := [key for key in self.compare[name] if key not in _ARM_SECTIONS]:
            raise InputError(
                f"compare.{name} changes {others[0]}, but an arm may change only pairs, reflow, distill and refine."
            )
        return parse(Config, overlay(to_table(self), self.compare[name], shape), f"the arm compare.{name}")

    def with_choice(self, solver: Solver, correction: Correction | None) -> "Config":
        """These settings with tuning's choice, wherever the user has named nothing."""
        choice: Record = {"solver": solver, "correction": correction}
        unnamed = {key: value for key, value in choice.items() if f"pairs.{key}" not in self.named}
        return replace(self, pairs=replace(self.pairs, **unnamed))

    def with_arms_of(self, other: "Config", shape: Shape) -> "Config":
        """These settings, with comparison arms that make their pairs as they would under `other`."""
        arms = {}
        for name, changes in other.compare.items():
            pairs = to_table(other.arm(name, shape).pairs)
            arms[name] = merge(changes, {"pairs": {key: pairs[key] for key in ("solver", "correction")}})
        return replace(self, compare=arms)
