"""All the settings of a run, and how changes are laid over them."""

from collections.abc import Mapping
from dataclasses import field, fields
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from dsrf.data import DataSettings
from dsrf.errors import InputError
from dsrf.metrics import ScoreSettings
from dsrf.models.networks import Network
from dsrf.pairs.settings import PairSettings
from dsrf.pipeline.tuning.settings import TuneSettings
from dsrf.settings import Seed, Table, merge, parse, settings, to_table
from dsrf.training.settings import BaseSettings, DistillSettings, ReflowSettings, Resources, TrainingSettings

Recipe = Literal["paper", "best"]
ArmName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]*$")]
Shape = tuple[int, ...]

_ARM_SECTIONS = ("pairs", "reflow", "distill")
_SECTIONS = ("data", "train", *_ARM_SECTIONS, "eval", "tune", "resources")
_CHOICES = (("network",), ("pairs", "solver"), ("pairs", "correction"))


@settings
class Config:
    preset: str = "demo"
    """The preset that the other settings start from."""
    recipe: Recipe = "paper"
    """The paper's method alone, or the combination that measured best."""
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
    """Comparison arms from the same base model. Each is a table of changes to pairs, reflow and distill."""

    @model_validator(mode="before")
    @classmethod
    def _distill_like_reflow(cls, table: Any) -> Any:
        if not isinstance(table, dict) or not isinstance(table.get("distill"), dict):
            return table
        shared = {field.name for field in fields(TrainingSettings)}
        inherited = {key: value for key, value in table.get("reflow", {}).items() if key in shared}
        return {**table, "distill": inherited | table["distill"]}

    def arm(self, name: str, shape: Shape) -> "Config":
        """The settings of the comparison arm `name`."""
        if name in ("base", "reflow", self.recipe):
            raise InputError(f"compare.{name} has a name that the main arm uses. Call it something else.")
        if others := [key for key in self.compare[name] if key not in _ARM_SECTIONS]:
            raise InputError(
                f"compare.{name} changes {others[0]}, but an arm may change only pairs, reflow and distill."
            )
        return parse(Config, lay(to_table(self), self.compare[name], shape), f"the arm compare.{name}")


def lay(table: Table, changes: Mapping[str, Any], shape: Shape) -> Table:
    """`table` with `changes` over it, in the short forms that people write: "none", "auto", and a bare name."""
    changes = _nones(changes)
    for key, value in changes.items():
        if key in _SECTIONS and not isinstance(value, dict) and (key, value) != ("distill", None):
            raise InputError(f"{key} is a table of settings, not {value!r}. Name a key in it: {key}.KEY.")
    for *sections, key in _CHOICES:
        holder, old = changes, table
        for section in sections:
            holder, old = holder.get(section, {}), old.get(section, {})
        if isinstance(holder.get(key), str | dict):
            holder[key] = _choice(".".join([*sections, key]), holder[key], old.get(key), shape)
    arms = changes.pop("compare", {})
    laid = merge(table, changes)
    if not isinstance(arms, dict):
        return {**laid, "compare": arms or {}}
    return {
        **laid,
        "compare": {name: arm for name, arm in merge(laid.get("compare", {}), arms).items() if arm is not None},
    }


def nest(key: str, value: Any) -> Table:
    """`{"a": {"b": value}}` for the key "a.b"."""
    section, _, rest = key.partition(".")
    return {section: nest(rest, value) if rest else value}


def _nones(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _nones(item) for key, item in value.items()}
    return None if isinstance(value, str) and value == "none" else value


def _choice(path: str, new: str | Table, old: Table | None, shape: Shape) -> Table | None:
    new = {"name": new} if isinstance(new, str) else new
    if new == {"name": None}:
        return None
    if new.get("name", old and old["name"]) is None:
        key = next((key for key in new if key != "name"), "name")
        raise InputError(f"{path}.{key} was given, but {path} is none. Choose one first, or leave {key} out.")
    if path == "pairs.correction" and new.get("name") == "auto":
        return {**new, "name": "project" if shape == (2,) else "search"}
    return new
