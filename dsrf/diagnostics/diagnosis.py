"""The whole diagnosis of one flow."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from dsrf.diagnostics.flow import EXACT_DIMENSIONS, STEPS, Flow, Paths, follow, is_exact
from dsrf.diagnostics.mechanism import Mechanism, estimate, measure
from dsrf.diagnostics.plane import Plane, survey
from dsrf.errors import InputError
from dsrf.models.model import Model
from dsrf.models.networks.conditioning import encode_inputs
from dsrf.ode.modes import evaluating
from dsrf.progress import Task
from dsrf.schema.feeds import Feed

_PAPER_COUNT = 6400
_FOLLOWED_PATHS = 512


@dataclass(frozen=True)
class Diagnosis:
    """A flow along its Euler-20 paths, in the model's own coordinates. Only a 2D flow has a `plane`."""

    mechanism: Mechanism
    paths: Paths
    plane: Plane | None
    conditional: bool = False

    @property
    def method(self) -> str:
        """How the numbers were had, in words."""
        if not self.conditional:
            return self._divergence_method
        maps = " The maps of the field and the drawn paths are those of the first." if self.plane else ""
        return f"{self._divergence_method} Paths take the classes or the conditions in turn.{maps}"

    @property
    def _divergence_method(self) -> str:
        if self.mechanism.folded is not None:
            return "The divergence is exact, and the flow map's Jacobian comes from finite differences."
        return (
            f"In {self.mechanism.points.shape[1]:,} dimensions the divergence is Hutchinson's estimate, whose noise "
            "weakens the correlations. Compression is its integral along the path, and crossings are not measured."
        )

    def summary(self) -> dict[str, Any]:
        """The mechanism table's row and the curves over time, for JSON. What is undefined or unmeasured is `None`."""
        mechanism, paths = self.mechanism, self.paths
        pearson, spearman = mechanism.correlations()
        sizes = np.abs(mechanism.divergence)
        return {
            "pearson": pearson,
            "spearman": spearman,
            "mean_abs_divergence": float(sizes.mean()),
            "mean_abs_divergence_error": float(sizes.std(ddof=1) / math.sqrt(len(sizes))),
            "crossings": None if mechanism.folded is None else float(mechanism.folded.mean()),
            "straightness": float(paths.straightness.mean()),
            "count": len(sizes),
            "method": self.method,
            "over_time": {
                "t": [step / STEPS for step in range(STEPS)],
                "mean_divergence": paths.divergence.mean(axis=1).tolist(),
                "mean_abs_divergence": np.abs(paths.divergence).mean(axis=1).tolist(),
                "straightness": paths.straightness.tolist(),
            },
        }


def diagnose(model: Model, seed: int = 0, count: int | None = None, feed: Feed | None = None) -> Diagnosis:
    """Diagnose `model` on `count` paths: by default the paper's 6,400 in 2D, and fewer as the dimension grows.

    A conditional model's paths take its classes in turn, as its samples do, or the inputs of `feed`.
    """
    model.require_velocity()
    if count is None:
        count = default_count(model.shape)
    if count < 3:
        raise InputError(f"A diagnosis needs at least 3 paths, not {count}. Raise --count.")
    with evaluating(model):
        return diagnose_flow(*_flow_and_starts(model, seed, count, feed))


def paths_of(model: Model, seed: int, count: int, feed: Feed | None = None) -> Paths:
    """The paths of `diagnose` alone, which cost far less than its other measurements."""
    with evaluating(model):
        return follow(*_flow_and_starts(model, seed, count, feed))


def _flow_and_starts(model: Model, seed: int, count: int, feed: Feed | None) -> tuple[Flow, Tensor]:
    inputs = model.spec.batch((feed or model.spec.dummy_values)(range(count)), model.device)
    flow = Flow(model, seed, encode_inputs(model.network, inputs) or None, inputs.mask)
    return flow, model.spec.temperature * model.noise(seed, range(count), inputs)


def diagnose_flow(flow: Flow, x0: Tensor) -> Diagnosis:
    """The diagnosis of any velocity, on the paths that start at `x0`."""
    flat = x0.shape[1:] == (2,)
    with Task("diagnose", 2 + flat, "parts") as task:
        paths = follow(flow, x0[:_FOLLOWED_PATHS] if is_exact(x0) else x0)
        task.advance()
        mechanism = measure(flow, x0) if is_exact(x0) else estimate(flow, x0, paths)
        task.advance()
        plane = survey(flow, x0, paths) if flat else None
        task.advance(flat)
    return Diagnosis(mechanism, paths, plane, conditional=flow.labels is not None)


def default_count(shape: tuple[int, ...]) -> int:
    dimension = math.prod(shape)
    if len(shape) > 1:
        return 64
    return min(_PAPER_COUNT, 2 * _PAPER_COUNT // dimension) if dimension <= EXACT_DIMENSIONS else 1024
