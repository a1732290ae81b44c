"""The generator: encode the inputs once, take Euler steps from the noise, and decode.

This is the only sampling loop in PyTorch. Refinement trains it, scores sample it, and an export joins its three parts.
"""

from collections import deque
from collections.abc import Iterator, Mapping

from torch import Tensor, nn

from dsrf.models.inputs import Context, InputBatch
from dsrf.models.networks.conditioning import encode_inputs
from dsrf.models.networks.ddim import for_steps
from dsrf.models.spec import ModelSpec


class Generator(nn.Module):
    def __init__(self, spec: ModelSpec, network: nn.Module, steps: int = 1) -> None:
        super().__init__()
        self.spec, self.network, self.steps = spec, for_steps(network, steps), steps

    def forward(self, noise: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        """Samples in the data's own units, from `noise` `(batch, *shape)` and each input's values in theirs."""
        return self.decode(self.states(noise, self.spec.encode(values)), values)

    def encode(self, values: Mapping[str, Tensor]) -> Context:
        return encode_inputs(self.network, self.spec.encode(values))

    def path(self, x: Tensor, context: Context) -> Iterator[Tensor]:
        """The state after each Euler step from `x`."""
        for step in range(self.steps):
            x = x + self.network(x.new_full((len(x),), step / self.steps), x, context).float() / self.steps
            yield x

    def states(self, noise: Tensor, inputs: InputBatch) -> Tensor:
        """The samples before they are decoded."""
        return deque(self.path(self.spec.temperature * noise, encode_inputs(self.network, inputs)), maxlen=1)[0]

    def decode(self, states: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        return self.spec.space.decode_with(states, values)
