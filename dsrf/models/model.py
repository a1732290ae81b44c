"""A flow model: a network, with all that is needed to sample from it."""

import dataclasses
import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dsrf.errors import InputError
from dsrf.models.networks import Network
from dsrf.models.sources import Normal, Source
from dsrf.models.spaces import AnySpace
from dsrf.schema.columns.frames import to_pandas
from dsrf.schema.conditions import Conditions, as_input, requested
from dsrf.schema.labels import Label, class_numbers
from dsrf.settings import Count, added, settings, to_record
from dsrf.workers import split

_CALIBRATION_ROWS, _CALIBRATION_VALUES = 4096, 2**21


@settings
class ModelSpec:
    """All of a model but its weights; a model file holds it as JSON."""

    network: Network
    space: AnySpace
    source: Source = dataclasses.field(default_factory=Normal)
    classes: tuple[str, ...] = ()
    """The names of a conditional model's classes. Label `len(classes)` means "any class"."""
    distilled_steps: Count | None = None
    """A distilled model is valid at this many Euler steps only."""
    lineage: tuple[dict[str, Any], ...] = ()
    """One record for each stage that shaped the weights, oldest first."""
    condition: AnySpace | None = added(None)
    """The space of what the samples are given, in place of classes."""

    @property
    def given(self) -> tuple[int, ...]:
        """The shape of a condition's states; empty if there is none."""
        return self.condition.shape if self.condition else ()

    def as_labels(self, conditions: Tensor) -> Tensor:
        """What the network is told of `conditions`, which are in the data's own units. It can be traced."""
        assert self.condition is not None
        states = self.condition.encode(conditions).flatten(1)
        return torch.cat([states, torch.ones_like(states[:, :1])], dim=1)

    def labels_of(self, conditions: np.ndarray, device: torch.device | None = None) -> Tensor:
        """`as_labels` of rows as a dataset holds them, rounded as an export's input is."""
        return self.as_labels(torch.from_numpy(as_input(conditions)).to(device))


Wanted = tuple[int, ...] | Conditions
"""The classes or the conditions that rows take in turn. Empty, it means every class, or made-up conditions."""


class Model(nn.Module):
    """The velocity `v(t, x)` of a flow from its source at t = 0 to the data at t = 1.

    `t` is float32 `(batch,)`, `x` is `(batch, *shape)`, and a conditional model's `label` is int64 `(batch,)`, or
    what `spec.as_labels` makes of its conditions.
    """

    def __init__(self, spec: ModelSpec, network: nn.Module | None = None) -> None:
        super().__init__()
        self.spec = spec
        self.network = (
            spec.network.build(spec.space.shape, len(spec.classes), spec.given) if network is None else network
        )
        self.sha256: str | None = None  # The checksum of the file that holds these weights, if one does.

    def forward(self, t: Tensor, x: Tensor, label: Tensor | None = None) -> Tensor:
        self.require_velocity()
        return self.network(t, x, label)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.spec.space.shape

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    @property
    def reflow_rounds(self) -> int:
        return sum(record["stage"] == "reflow" for record in self.spec.lineage)

    def require_velocity(self) -> None:
        if steps := self.spec.distilled_steps:
            raise InputError(
                f"This model was distilled to {steps} step(s), so it is no longer a velocity field. "
                "Sample it or export it at that step count, or use the model that it was distilled from."
            )

    def step_count(self, steps: int | None) -> int:
        """The Euler steps to sample with: `steps` if the model allows them; by default its own count, or one."""
        if steps is None:
            return self.spec.distilled_steps or 1
        if steps < 1:
            raise InputError(f"The step count is {steps}, but it must be at least 1.")
        if steps != self.spec.distilled_steps:
            self.require_velocity()
        return steps

    def noise(self, seed: int, rows: range) -> Tensor:
        """The source draws that `seed` gives to `rows`."""
        return self.spec.source.draw(seed, self._numbers(rows), self.shape)

    def labels(self, rows: range, wanted: Wanted = ()) -> Tensor | None:
        """A conditional model's labels for `rows`."""
        if (conditions := self.conditions(rows, wanted)) is not None:
            return self.spec.labels_of(conditions, self.device)
        if not self.spec.classes or isinstance(wanted, Conditions):
            return None
        cycle = torch.tensor(wanted or range(len(self.spec.classes)), device=self.device)
        return cycle[self._numbers(rows) % len(cycle)]

    def conditions(self, rows: range, wanted: Wanted = ()) -> np.ndarray | None:
        """What `rows` are given, in the data's own units."""
        if self.spec.condition is None:
            return None
        if isinstance(wanted, Conditions):
            return wanted.of(rows)
        return self.spec.condition.made_up(np.random.default_rng(rows.start), len(rows))

    def euler_path(self, x: Tensor, steps: int, label: Tensor | None = None) -> Iterator[Tensor]:
        """The state after each of `steps` plain Euler steps from the source draws `x`."""
        for step in range(self.step_count(steps)):
            x = x + self.network(x.new_full((len(x),), step / steps), x, label) / steps
            yield x

    @torch.no_grad()
    def generate(
        self, noise: Tensor, steps: int, label: Tensor | None = None, given: np.ndarray | None = None
    ) -> Tensor:
        """Samples in the data's own units. A table's carry the conditions `given`, which `label` stands for."""
        return self.decode(deque(self.euler_path(noise, steps, label), maxlen=1)[0], given)

    def decode(self, states: Tensor, given: np.ndarray | None) -> Tensor:
        return self.spec.space.decode_given(states, None if given is None else torch.from_numpy(given))

    def sample(
        self, count: int, seed: int = 0, label: Label = None, steps: int | None = None, given: Any = None
    ) -> np.ndarray:
        """`count` samples in the data's own units: the output `sample` of this model's export for the same seed.

        With conditions `given`, there are `count` for each, one after another.
        """
        return np.concatenate(list(self.batches(count, seed, label, steps, given=given)))

    def draw(
        self, count: int, seed: int = 0, label: Label = None, steps: int | None = None, given: Any = None
    ) -> np.ndarray:
        """The same samples as whole rows of the space. Only a table's hold more than `sample` gives."""
        return np.concatenate(list(self.row_batches(count, seed, label, steps, given=given)))

    def frame(self, count: int, seed: int = 0, label: Label = None, steps: int | None = None, given: Any = None) -> Any:
        """A typed table's samples with all their columns, as a pandas DataFrame."""
        return to_pandas(self.draw(count, seed, label, steps, given), getattr(self.spec.space, "schema", ()))

    def batches(
        self,
        count: int,
        seed: int = 0,
        label: Label = None,
        steps: int | None = None,
        batch_size: int | None = None,
        given: Any = None,
    ) -> Iterator[np.ndarray]:
        """The rows of `sample`, made one batch at a time."""
        batches = self.row_batches(count, seed, label, steps, batch_size, given)
        return (self.spec.space.outputs(torch.from_numpy(rows))["sample"].numpy() for rows in batches)

    def row_batches(
        self,
        count: int,
        seed: int = 0,
        label: Label = None,
        steps: int | None = None,
        batch_size: int | None = None,
        given: Any = None,
    ) -> Iterator[np.ndarray]:
        """The rows of `draw`, made one batch at a time."""
        if count < 1 or seed < 0:
            raise InputError(f"The count is {count} and the seed {seed}. Give a count from 1 and a seed from 0.")
        classes, steps = class_numbers(label, self.spec.classes, self.spec.lineage), self.step_count(steps)
        conditions = requested(given, to_record(self.spec.condition) if self.spec.condition else None, count)
        rows = range(count * conditions.count if conditions else count)
        return (
            self.rows(part, seed, steps, conditions or classes) for part in split(rows, batch_size or self.batch_size)
        )

    def first_rows(
        self,
        count: int,
        seed: int,
        steps: int | None = None,
        wanted: Wanted = (),
        advance: Callable[[int], None] = lambda rows: None,
    ) -> np.ndarray:
        parts = []
        for rows in split(range(count), self.batch_size):
            parts.append(self.rows(rows, seed, self.step_count(steps), wanted))
            advance(len(rows))
        return np.concatenate(parts)

    def rows(self, rows: range, seed: int, steps: int, wanted: Wanted = ()) -> np.ndarray:
        given = self.conditions(rows, wanted)
        label = self.labels(rows, wanted) if given is None else self.spec.labels_of(given, self.device)
        made = self.generate(self.noise(seed, rows), steps, label, given)
        return self.spec.space.numbered(made.cpu().numpy(), rows.start)

    def calibrate(self, rows: Callable[[int], tuple[Tensor, Tensor | None]]) -> None:
        """Show a new network, if it wants them, at most so many of the states that it will learn, with their labels."""
        if calibrate := getattr(self.network, "calibrate", None):
            calibrate(*rows(max(16, min(_CALIBRATION_ROWS, _CALIBRATION_VALUES // math.prod(self.shape)))))

    @property
    def batch_size(self) -> int:
        """A batch for sampling. A CPU is fastest while a layer's activations stay in its cache."""
        values, most = (1 << 16, 1024) if self.device.type == "cpu" else (1 << 20, 1 << 16)
        return max(1, min(most, values // math.prod(self.shape)))

    def _numbers(self, rows: range) -> Tensor:
        return torch.arange(rows.start, rows.stop, device=self.device)
