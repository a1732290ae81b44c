"""A flow model: a network with its spec, as a velocity and as something to sample from."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dsrf.compat.models import unpack_condition
from dsrf.devices import is_out_of_memory
from dsrf.errors import InputError
from dsrf.models.generator import Generator
from dsrf.models.inputs import Context, InputBatch
from dsrf.models.networks.adapter import Adapter
from dsrf.models.networks.conditioning import encode_inputs
from dsrf.models.spaces import Frames
from dsrf.models.spec import ModelSpec
from dsrf.schema.axes import Lengths
from dsrf.schema.classes import Label
from dsrf.schema.columns.frames import to_pandas
from dsrf.schema.feeds import DEFAULT_SEED, Feed, Seeds, requested_batches, whole
from dsrf.schema.inputs import LABEL, Values
from dsrf.workers import split

_CALIBRATION_ROWS, _CALIBRATION_VALUES = 4096, 2**21
_FRAME_BATCHES = 16  # An encoder soon shrinks its inputs, so a batch can hold this many times their values.


class Model(nn.Module):
    """The velocity `v(t, x)` of a flow from its source at t = 0 to the data at t = 1."""

    def __init__(self, spec: ModelSpec, network: nn.Module | None = None) -> None:
        super().__init__()
        self.spec = spec
        self.network = spec.network.build(spec.space.shape, spec.inputs) if network is None else network
        self.sha256: str | None = None  # The checksum of the file that holds these weights, if one does.
        self._seeds = Seeds(has_effect=not spec.has_source)

    def forward(self, t: Tensor, x: Tensor, label: Tensor | Context | None = None) -> Tensor:
        """`t` is float32 `(batch,)`, and `x` is `(batch, *shape)`.

        A conditional model's `label` is what `encode` makes of its inputs, or a class as int64 `(batch,)`. With None,
        every input is hidden.
        """
        self.require_velocity()
        return self.network(t, x, label if isinstance(label, Mapping) else self._context_of(label))

    @torch.no_grad()
    def encode(self, values: Mapping[str, Any]) -> Context:
        """The context of a batch, from the values of each input by name, in the data's own units."""
        arrays = {name: np.asarray(rows) for name, rows in values.items()}
        return self.generator().encode(self.spec.tensors(arrays, self.device))

    def context(self, rows: range, feed: Feed | None = None) -> Context:
        """The context of `rows`. By default they take every class in turn, and dummy conditions."""
        return self.encode((feed or self.spec.dummy_values)(rows))

    def generator(self, steps: int | None = None) -> Generator:
        return Generator(self.spec, self.network, self.step_count(steps))

    def with_spec(self, **changes: Any) -> "Model":
        """The same network under a changed spec."""
        return Model(dataclasses.replace(self.spec, **changes), self.network).train(self.training)

    def guided(self, guidance: object) -> "Model":
        """An imported model at this scale of guidance, if it is a number and the model has its nulls; else itself."""
        network = self.network
        if not isinstance(guidance, float | int) or self.spec.guidance_baked or not isinstance(network, Adapter):
            return self
        return Model(self.spec, network.guided(guidance)).train(self.training) if network.conventions.nulls else self

    def resized(self, lengths: Lengths) -> "Model":
        """The same network, with noise and dummy inputs of these lengths on its free axes."""
        return Model(self.spec.resized(lengths), self.network).train(self.training)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.spec.space.shape

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    @property
    def batch_size(self) -> int:
        """A batch for sampling. A CPU is fastest while a layer's activations stay in its cache."""
        values, most = (1 << 16, 1024) if self.device.type == "cpu" else (1 << 20, 1 << 16)
        given = sum(math.prod(one.codec.shape) for one in self.spec.inputs)
        return max(1, min(most, values // math.prod(self.shape), _FRAME_BATCHES * values // max(1, given)))

    @property
    def row_values(self) -> int:
        """The size of a state or of its inputs, whichever is larger. A pass takes memory in proportion."""
        given = (
            math.prod(one.codec.shape) // _FRAME_BATCHES ** isinstance(one.codec, Frames) for one in self.spec.inputs
        )
        return max(math.prod(self.shape), sum(given))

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
        if whole("step count", steps, 1) != self.spec.distilled_steps:
            self.require_velocity()
        return steps

    def noise(self, seed: int, rows: range, inputs: InputBatch | None = None) -> Tensor:
        """The source draws that `seed` gives to `rows`, at the lengths of their `inputs`.

        Under a mask, the draws go to the values that count in their order, so that padding changes none of them.
        """
        if inputs and inputs.start is not None:
            return inputs.start
        shape = self.spec.state_shape(inputs.states) if inputs else self.shape
        noise = self.spec.source.draw(seed, torch.arange(rows.start, rows.stop, device=self.device), shape)
        if inputs is None or inputs.mask is None:
            return noise
        mask = inputs.mask.expand(noise.shape)
        return noise.flatten(1).gather(1, (mask.flatten(1).cumsum(1) - 1).clamp(min=0)).view(noise.shape).where(mask, 0)

    def sample(
        self,
        count: int,
        seed: int | None = DEFAULT_SEED,
        label: Label = None,
        steps: int | None = None,
        given: Any = None,
    ) -> np.ndarray:
        """`count` samples in the data's own units: the output `sample` of this model's export for the same seed.

        With conditions `given`, there are `count` for each, one after another. `seed=None` draws fresh noise.
        """
        return np.concatenate(list(self.batches(count, seed, label, steps, given=given)))

    def frame(
        self,
        count: int,
        seed: int | None = DEFAULT_SEED,
        label: Label = None,
        steps: int | None = None,
        given: Any = None,
    ) -> Any:
        """A typed table's samples with all their columns, as a pandas DataFrame."""
        rows = np.concatenate(list(self.row_batches(count, seed, label, steps, given=given)))
        return to_pandas(rows, getattr(self.spec.space, "schema", ()))

    def batches(
        self,
        count: int,
        seed: int | None = DEFAULT_SEED,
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
        seed: int | None = DEFAULT_SEED,
        label: Label = None,
        steps: int | None = None,
        batch_size: int | None = None,
        given: Any = None,
    ) -> Iterator[np.ndarray]:
        """As `batches`, but with whole rows of the space. Only a table's hold more than `sample` gives."""
        inputs, seed, steps = self.spec.schemas, self._seeds(seed), self.step_count(steps)
        batches = requested_batches(inputs, count, label, given, self.batch_size if batch_size is None else batch_size)
        return (self._rows(rows, seed, steps, values) for rows, values in batches)

    def rows(
        self,
        rows: range,
        seed: int,
        steps: int | None = None,
        feed: Feed | None = None,
        advance: Callable[[int], None] = lambda count: None,
    ) -> np.ndarray:
        """The whole rows with these numbers, for inputs that need no checks. `advance` is told each batch's size."""
        parts = []
        for part in split(rows, self.batch_size):
            parts.append(self._rows(part, seed, steps, (feed or self.spec.dummy_values)(part)))
            advance(len(part))
        return np.concatenate(parts)

    def decode(self, states: Tensor, values: Values) -> Tensor:
        """Rows from states. Those of a table carry its given columns, with all the digits that `values` has."""
        carried = {name: torch.from_numpy(values[name]).to(states.device) for name in self.spec.space.carried}
        return self.generator().decode(states, carried)

    def calibrate(self, rows: Callable[[int], tuple[Tensor, InputBatch]]) -> None:
        """Show a new network, if it wants them, at most so many of the states that it will learn, with their inputs."""
        if calibrate := getattr(self.network, "calibrate", None):
            calibrate(*rows(max(16, min(_CALIBRATION_ROWS, _CALIBRATION_VALUES // math.prod(self.shape)))))

    def _rows(self, rows: range, seed: int, steps: int | None, values: Values) -> np.ndarray:
        """In halves, if memory runs out."""
        try:
            return self._rows_at_once(rows, seed, steps, values)
        except RuntimeError as error:
            if len(rows) == 1 or not is_out_of_memory(error):
                raise
        halves = (slice(len(rows) // 2), slice(len(rows) // 2, None))
        return np.concatenate(
            [self._rows(rows[half], seed, steps, {name: one[half] for name, one in values.items()}) for half in halves]
        )

    @torch.no_grad()
    def _rows_at_once(self, rows: range, seed: int, steps: int | None, values: Values) -> np.ndarray:
        inputs = self.spec.batch(values, self.device)
        states = self.generator(steps).states(self.noise(seed, rows, inputs), inputs)
        return self.spec.space.numbered(self.decode(states, values).cpu().numpy(), rows.start)

    def _context_of(self, label: Tensor | None) -> Context:
        inputs = self.spec.inputs
        if not inputs:
            return {}
        if label is None:
            if isinstance(self.network, Adapter) and (needed := [one for one in inputs if one.absence == "never"]):
                raise InputError(f"This imported network never learned to do without its {needed[0].name}. Give one.")
            batch = self.spec.batch(self.spec.dummy_values(range(1)), self.device)
            return encode_inputs(self.network, batch.without(batch.states))
        if len(inputs) > 1 or self.spec.raw_inputs:
            names = ", ".join(one.name for one in inputs)
            raise InputError(f"This model has the inputs {names}. Pass what model.encode makes of a dict of them.")
        parts = ({LABEL: label}, {}) if self.spec.classes else unpack_condition(label, inputs[0].codec.shape)
        return encode_inputs(self.network, InputBatch(*parts))
