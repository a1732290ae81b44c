"""What a report is made from. The pipeline fills these, and the report reads nothing else."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from dsrf.errors import InputError

if TYPE_CHECKING:
    from dsrf.diagnostics import Diagnosis
    from dsrf.metrics import Score
    from dsrf.models.spaces import Space
    from dsrf.report.samples import Pictures


@dataclass(frozen=True)
class ModelScore:
    """One metric of one model, sampled with `nfe` Euler steps. `error` is a standard error.

    A file of samples has `nfe` 0.
    """

    model: str
    nfe: int
    metric: str
    value: float
    error: float | None = None
    floor: float | None = None


@dataclass(frozen=True)
class Arm:
    """One way of training, such as "base", "vanilla" or "paper", with its models' names, oldest round first."""

    name: str
    models: Sequence[str]


@dataclass(frozen=True)
class Samples:
    """A model's samples in the data's own units. All `Samples` of a report start from the same noise."""

    model: str
    nfe: int
    rows: np.ndarray


@dataclass(frozen=True)
class Trial:
    """One pair generator that tuning tried. `passes` and `seconds` are the cost of a pair; `count` were scored."""

    label: str
    value: float
    error: float | None
    passes: float
    seconds: float
    count: int
    dropped: bool = False
    chosen: bool = False


@dataclass(frozen=True)
class LossCurve:
    model: str
    steps: Sequence[int]
    losses: Sequence[float]


@dataclass(frozen=True)
class StageCost:
    stage: str
    seconds: float
    bytes: int


@dataclass(frozen=True)
class Latency:
    """The seconds that an export takes for one sample, on one CPU thread."""

    median: float
    p99: float


@dataclass(frozen=True)
class PairError:
    """How far the pairs' solver ends from the exact sample, in stds of the samples for one condition."""

    pairs: str
    solver: str
    error: float
    tolerance: float
    is_named: bool


@dataclass(frozen=True)
class Choice:
    """Whether the `later` model is "better" than the `earlier`, "worse", the "same" or "broken", and by which score."""

    earlier: str
    later: str
    outcome: str
    metric: str = ""
    before: float | None = None
    after: float | None = None

    @property
    def model(self) -> str:
        return self.later if self.outcome == "better" else self.earlier


@dataclass(frozen=True)
class PolicyContent:
    """What a report shows of a policy, in the robot's units."""

    joints: Sequence[str]
    errors: Mapping[str, np.ndarray]
    """Each joint's RMS error, for the final model, its teacher and the control."""
    real: np.ndarray
    """The actions `(steps, joints)` of one episode of the reference."""
    starts: np.ndarray
    chunks: np.ndarray
    """The final model's chunks `(starts, samples, horizon, joints)` at those steps of that episode."""
    latency: Latency | None = None
    is_imported: bool = False


@dataclass(frozen=True)
class Content:
    """All that a report shows. Only `scores` is needed; a part that is left out gets no section."""

    scores: Sequence[ModelScore]
    """The first one's metric ranks the models, and the tuning trials are in its units."""
    title: str = "dsrf run"
    data: str = ""
    """A phrase that describes the data."""
    space: "Space | None" = None
    pictures: "Pictures | None" = None
    """What the samples are, and how they are drawn."""
    arms: Sequence[Arm] = ()
    """A scored model that is in no arm counts as an arm of its own. The arm "base" is the model before reflow."""
    exported: str | None = None
    """The name of the model that the report is about. `export_path` is its ONNX file, if it has one."""
    export_path: str | None = None
    reference: Literal["data", "held-out", "model"] = "data"
    """What the samples were scored against: the data, rows held out of training, or the base model's own samples."""
    count: int | None = None
    """The samples behind each score."""
    samples: Sequence[Samples] = ()
    reference_rows: np.ndarray | None = None
    partners: tuple[np.ndarray, np.ndarray] | None = None
    """The conditions that the first samples were given, two samples each, and the real rows that have them."""
    nearest: np.ndarray | None = None
    """For images: the training image that is nearest to each of the exported model's first samples."""
    tuning: Sequence[Trial] = ()
    novelty: Mapping[str, Any] | None = None
    """What `dsrf.metrics.novelty` returned for the exported model."""
    training_score: "Score | None" = None
    """The training rows' own score against the held-out rows."""
    losses: Sequence[LossCurve] = ()
    diagnoses: Mapping[str, "Diagnosis"] = field(default_factory=dict)
    costs: Sequence[StageCost] = ()
    settings: str = ""
    """TOML that repeats the run."""
    command: str = ""
    policy: PolicyContent | None = None
    reconstructions: np.ndarray | None = None
    """What an autoencoder makes of the first `reference_rows`."""
    sources: np.ndarray | None = None
    """The rows that the samples started from, in a flow from data to data."""
    source_space: "Space | None" = None
    has_seen_conditions: bool = False
    """In a run with no data: whether the scores' conditions are those that the model was retrained on."""
    choice: Choice | None = None
    pair_errors: Sequence[PairError] = ()
    """Those of the main line, oldest first."""
    latency: Latency | None = None
    student_speedup: float | None = None
    """How many times as fast as the exported model the trial's student samples."""

    def __post_init__(self) -> None:
        if not self.scores:
            raise InputError("There are no scores to report. Run `dsrf eval` first.")

    @property
    def primary(self) -> str:
        return self.scores[0].metric

    @property
    def metrics(self) -> list[str]:
        return list(dict.fromkeys(score.metric for score in self.scores))

    def scores_of(self, model: str, metric: str) -> list[ModelScore]:
        """The scores come in order of NFE."""
        return sorted((s for s in self.scores if (s.model, s.metric) == (model, metric)), key=lambda s: s.nfe)

    def floor(self, metric: str) -> float | None:
        return next((s.floor for s in self.scores if s.metric == metric and s.floor is not None), None)

    def all_arms(self) -> list[Arm]:
        """`arms`, then one for each other model that the report names."""
        named = [*(part.model for part in self.scores), *(curve.model for curve in self.losses), *self.diagnoses]
        placed = {model for arm in self.arms for model in arm.models}
        return [*self.arms, *(Arm(model, [model]) for model in dict.fromkeys(named) if model not in placed)]
