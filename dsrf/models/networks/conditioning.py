"""How time and inputs enter a network.

A network reads its inputs through `InputEncoder`s among its modules. They run once for each sample, and each step's
`forward` gets only the context that they made.
"""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from types import MappingProxyType

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, interpolate

from dsrf.models.inputs import Context, Input, InputBatch
from dsrf.models.spaces import Classes, Integers, Raw

Shape = tuple[int, ...]
Inputs = Sequence[Input]

NO_CONTEXT: Context = MappingProxyType({})

CONVOLUTIONS = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}
"""The key is the number of spatial axes."""

_INTERPOLATIONS = {1: "linear", 2: "bilinear", 3: "trilinear"}
_MAX_DENSE_VALUES = 256
_COARSEST_SIDE = 4
_TOKEN_CHANNELS = 15


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Suspend autocast. bfloat16 has 8 bits of precision, too few to tell nearby times apart."""
    return torch.autocast(device.type, enabled=False) if torch.is_autocast_enabled(device.type) else nullcontext()


def fourier_features(values: Tensor, frequencies: Tensor) -> Tensor:
    """The sines, then the cosines, of each value times each frequency: `(n, d)` and `(k,)` give `(n, 2 d k)`."""
    phases = (values[:, :, None] * frequencies).flatten(1)
    return torch.cat([phases.sin(), phases.cos()], dim=1)


class InputEncoder(nn.Module):
    mixed_precision = False
    """Whether autocast stays on for it."""

    def encode(self, inputs: InputBatch) -> Context:
        """This module's entries of the context."""
        raise NotImplementedError


def encode_inputs(network: nn.Module, inputs: InputBatch) -> Context:
    """The context that `network` takes for these inputs."""
    if not inputs.states:
        return inputs.context
    if isinstance(network, InputEncoder):
        with nullcontext() if network.mixed_precision else full_precision(next(iter(inputs.states.values())).device):
            return network.encode(inputs)
    return {key: value for child in network.children() for key, value in encode_inputs(child, inputs).items()}


def input_embedding(inputs: Inputs, width: int) -> "InputEmbedding":
    """The layer that adds an embedding of each input to `(batch, width)` features."""
    layers: dict[type, type[InputEmbedding]] = {
        Classes: _ClassEmbedding,
        Integers: _IntegerEmbedding,
        Raw: _RawEmbedding,
    }
    parts = [layers.get(type(one.codec), _ConditionEmbedding)(one, width) for one in inputs]
    return parts[0] if len(parts) == 1 else _Sum(parts)


class InputEmbedding(InputEncoder):
    def embed(self, inputs: InputBatch) -> Tensor:
        raise NotImplementedError

    def encode(self, inputs: InputBatch) -> Context:
        return {"embedding": self.embed(inputs)}

    def forward(self, features: Tensor, context: Context) -> Tensor:
        return features + context["embedding"] if context else features


class _Sum(InputEmbedding):
    def __init__(self, parts: list[InputEmbedding]) -> None:
        super().__init__()
        self.parts = nn.ModuleList(parts)

    def embed(self, inputs: InputBatch) -> Tensor:
        first, *others = (part.embed(inputs) for part in self.parts)  # type: ignore[operator]
        return sum(others, first)


class _ClassEmbedding(InputEmbedding):
    """A learned vector for each class, and one more for "any class"."""

    def __init__(self, source: Input, width: int) -> None:
        super().__init__()
        assert isinstance(source.codec, Classes)
        self.name, self.vectors = source.name, nn.Parameter(0.2 * torch.randn(len(source.codec.names) + 1, width))

    def embed(self, inputs: InputBatch) -> Tensor:
        return embedding(inputs.masked(self.name, fill=len(self.vectors) - 1), self.vectors)


class _ConditionEmbedding(InputEmbedding):
    """A linear map plus an MLP. Strided convolutions first shrink large states."""

    def __init__(self, source: Input, width: int, shape: Shape = ()) -> None:
        super().__init__()
        shape = shape or source.codec.shape
        self.name, self.shrink, (channels, *sides) = source.name, nn.Sequential(), shape
        while len(sides) in CONVOLUTIONS and math.prod(shape) > _MAX_DENSE_VALUES and max(sides) > _COARSEST_SIDE:
            wider = min(64, max(16, 2 * channels))
            self.shrink.extend([CONVOLUTIONS[len(sides)](channels, wider, 3, stride=2, padding=1), nn.SiLU()])
            channels, sides = wider, [-(side // -2) for side in sides]
        size = channels * math.prod(sides) + 1
        self.linear = nn.Linear(size, width, bias=False)
        self.hidden = nn.Sequential(nn.Linear(size, width), nn.SiLU(), nn.Linear(width, width))

    def features(self, states: Tensor) -> Tensor:
        return states

    def embed(self, inputs: InputBatch) -> Tensor:
        flat = inputs.flagged(self.name, self.shrink(self.features(inputs.states[self.name])))
        return self.linear(flat) + self.hidden(flat)


class _IntegerEmbedding(_ConditionEmbedding):
    """Each integer becomes its standardised value and, if the codec has a vocabulary, a learned vector."""

    def __init__(self, source: Input, width: int) -> None:
        codec = source.codec
        assert isinstance(codec, Integers)
        super().__init__(source, width, (1 + _TOKEN_CHANNELS * bool(codec.vocabulary), *codec.shape))
        self.codec = codec
        # They start at 0, so that an id that training never met adds nothing.
        self.tokens = nn.Parameter(torch.zeros(codec.vocabulary, _TOKEN_CHANNELS)) if codec.vocabulary else None

    def features(self, states: Tensor) -> Tensor:
        offsets = states - self.codec.low[0]
        value = (offsets[:, None].float() - (self.codec.mean - self.codec.low[0])) / (self.codec.std or 1)
        if self.tokens is None:
            return value
        return torch.cat([value, embedding(offsets.clamp(0, len(self.tokens) - 1), self.tokens).mT], dim=1)


class _RawEmbedding(_ConditionEmbedding):
    """For the student of an imported network: its input, flat and standardised."""

    def __init__(self, source: Input, width: int) -> None:
        assert isinstance(source.codec, Raw)
        super().__init__(source, width, (math.prod(source.codec.shape),))
        self.codec = source.codec

    def features(self, states: Tensor) -> Tensor:
        return (states[..., None].flatten(1).float() - self.codec.mean) / (self.codec.std or 1)


class ConcatConditions(InputEncoder):
    """Resizes each condition that has the state's rank, and concatenates it to the state on the channel axis."""

    def __init__(self, shape: Shape, inputs: Inputs) -> None:
        super().__init__()
        self.sides, self.shapes = (
            shape[1:],
            {one.name: one.codec.shape for one in inputs if not isinstance(one.codec, Raw)},
        )
        self.shapes = {name: own for name, own in self.shapes.items() if len(own) == len(shape)}
        self.channels = shape[0] + sum(own[0] for own in self.shapes.values())

    def encode(self, inputs: InputBatch) -> Context:
        parts = [
            inputs.masked(name)
            if shape[1:] == self.sides
            else interpolate(inputs.masked(name), self.sides, mode=_INTERPOLATIONS[len(self.sides)])
            for name, shape in self.shapes.items()
        ]
        return {"channels": torch.cat(parts, dim=1)} if parts else {}

    def forward(self, x: Tensor, context: Context) -> Tensor:
        return torch.cat([x, context["channels"].expand(x.shape[0], -1, *self.sides)], dim=1) if self.shapes else x
