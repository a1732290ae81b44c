"""All the settings of a run."""

from dataclasses import field, fields
from functools import cache
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from dsrf.data import DataSettings
from dsrf.metrics import ScoreSettings
from dsrf.models.networks import Network
from dsrf.pairs.settings import PairSettings
from dsrf.planning.tune_settings import TuneSettings
from dsrf.settings import Count, Positive, Seed, added, settings
from dsrf.training.settings import (
    BaseSettings,
    DistillSettings,
    RefineSettings,
    ReflowSettings,
    Resources,
)

Recipe = Literal["paper", "best"]
ArmName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]*$")]


@settings
class AutoencoderSettings:
    """Learning in an autoencoder's latents."""

    path: Annotated[str, BeforeValidator(str)] | None = None
    """A diffusers folder, OWNER/NAME on the hub, or MODULE:FUNCTION, which returns a module with encode and decode."""
    range: tuple[float, float] | None = None
    """Black and white in the pictures of a module of your own. By default its `pixel_range`, or else [-1, 1]."""
    count: Count | None = None
    """At most this many training rows are encoded and learned."""


@settings
class ChoiceSettings:
    """Which model a run exports."""

    validation: Annotated[float, Field(ge=0, le=0.5)] = 0.0
    """The share of the held-out rows that decide whether refinement is shipped. With 0 it always is."""
    student_iters: Count | None = None
    """For an imported model: the most steps of a trial, which shows whether a small student would serve better."""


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
    """The base model's network; none when that model was imported."""
    train: BaseSettings = field(default_factory=BaseSettings)
    pairs: PairSettings = field(default_factory=PairSettings)
    reflow: ReflowSettings = field(default_factory=ReflowSettings)
    distill: DistillSettings | None = None
    """A last stage that fits the last round's pairs at a fixed step count."""
    eval: ScoreSettings = field(default_factory=ScoreSettings)
    tune: TuneSettings = field(default_factory=TuneSettings)
    resources: Resources = field(default_factory=Resources)
    compare: dict[ArmName, dict[str, Any]] = field(default_factory=dict)
    """Comparison arms from the same base model. Each is a table of changes to pairs, reflow, distill and refine."""
    refine: RefineSettings | None = added(None)
    """A last stage that matches the one-step generator to real data, so that it can pass its teacher."""
    student: Network | None = added(None)
    """A network, described as `network` is, that retraining starts afresh in place of the base model's."""
    minutes: Positive | None = added(None)
    """`dsrf run` times this machine, and sizes the network and each count that is not named to take this long."""
    autoencoder: AutoencoderSettings = field(default_factory=AutoencoderSettings)
    source: Annotated[str, BeforeValidator(str)] | None = added(None)
    """A second dataset, not paired with the first, whose rows the flow starts from in place of noise."""
    nfe: Count | None = added(None)
    """The steps of the run's generator. It sets `distill.steps` and `pairs.segments`, and joins `eval.nfe`."""
    choice: ChoiceSettings = field(default_factory=ChoiceSettings)


BASE_MODEL = {"preset", "recipe", "seed", "holdout", "data", "network", "train", "autoencoder", "source"}
"""The settings that decide the base model."""
SECTIONS = ("data", "train", "pairs", "reflow", "eval", "tune", "resources", "autoencoder", "choice")
"""The tables of settings that are always on."""
FINISHING: dict[str, tuple[str, type]] = {
    "distill": ("distilled", DistillSettings),
    "refine": ("refined", RefineSettings),
}
"""The stages that may follow reflow, in their order, each with the name of its model and the class of its settings."""


def config_class() -> type[Config]:
    """`Config`, with a section for each stage that a program has registered."""
    return _extended(tuple((name, cls) for name, (_, cls) in FINISHING.items() if not hasattr(Config, name)))


def sections() -> set[str]:
    """The first part of each dotted key."""
    return {one.name for one in fields(config_class())}


@cache
def _extended(stages: tuple[tuple[str, type], ...]) -> type[Config]:
    body = {"__annotations__": {name: cls | None for name, cls in stages}} | {name: None for name, _ in stages}
    return settings(type("Config", (Config,), body)) if stages else Config
