"""Velocities made from a model's own."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from dsrf.models.inputs import Context, InputBatch
from dsrf.models.model import Model
from dsrf.models.networks.conditioning import NO_CONTEXT, encode_inputs


class Guided(nn.Module):
    """Classifier-free guidance: `v + sum((scale - 1) * (v - v_hidden))`. With no scales it is the model's velocity.

    `scales` has one entry for each set of inputs that is hidden together.
    """

    def __init__(self, model: Model, scales: Mapping[tuple[str, ...], float]) -> None:
        super().__init__()
        self.model, self.scales = model, scales

    @torch.no_grad()
    def encode(self, inputs: InputBatch) -> Context:
        """The model's context for each term, in one dict, since a solver takes the rows of just one."""
        terms = enumerate([inputs, *map(inputs.without, self.scales)])
        return {
            f"{at}/{key}": rows for at, term in terms for key, rows in encode_inputs(self.model.network, term).items()
        }

    def forward(self, t: Tensor, x: Tensor, context: Context = NO_CONTEXT) -> Tensor:
        def term(at: int) -> Tensor:
            own = {key.partition("/")[2]: rows for key, rows in context.items() if key.startswith(f"{at}/")}
            return self.model(t, x, own)

        v = term(0)
        return sum(((scale - 1) * (v - term(at)) for at, scale in enumerate(self.scales.values(), 1)), v)


class Reversed(nn.Module):
    """The flow from the data at t = 0 back to the source at t = 1."""

    def __init__(self, velocity: nn.Module) -> None:
        super().__init__()
        self.velocity = velocity

    def forward(self, t: Tensor, x: Tensor, context: Context = NO_CONTEXT) -> Tensor:
        return -self.velocity(1 - t, x, context)


class Segment(nn.Module):
    """The part `index` of a flow's `count` equal parts of time, as a flow from t = 0 to t = 1."""

    def __init__(self, velocity: nn.Module, index: int, count: int) -> None:
        super().__init__()
        self.velocity, self.index, self.count = velocity, index, count

    def forward(self, t: Tensor, x: Tensor, context: Context = NO_CONTEXT) -> Tensor:
        return self.velocity((self.index + t) / self.count, x, context) / self.count
