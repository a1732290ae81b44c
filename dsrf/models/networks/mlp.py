"""The paper's network for 2D data."""

import math
from typing import Literal

import torch
from torch import Tensor, nn

from dsrf.models.inputs import Context
from dsrf.models.networks.conditioning import NO_CONTEXT, Inputs, full_precision, input_embedding
from dsrf.settings import Count, settings, tag


@settings
class Mlp:
    """A ReLU MLP on `[x; t]`. The defaults are the paper's: 528,386 parameters in two dimensions."""

    width: Count = 512
    """Units in each hidden layer."""
    depth: Count = 3
    """The number of hidden layers."""
    name: Literal["mlp"] = tag("mlp")

    def build(self, shape: tuple[int, ...], inputs: Inputs = ()) -> nn.Module:
        return MlpNetwork(self, math.prod(shape), inputs)


class MlpNetwork(nn.Module):
    def __init__(self, spec: Mlp, size: int, inputs: Inputs) -> None:
        super().__init__()
        self.first = nn.Linear(size + 1, spec.width)
        self.add_label = input_embedding(inputs, spec.width)
        self.hidden = nn.ModuleList(nn.Linear(spec.width, spec.width) for _ in range(spec.depth - 1))
        self.last = nn.Linear(spec.width, size)

    def forward(self, t: Tensor, x: Tensor, context: Context = NO_CONTEXT) -> Tensor:
        with full_precision(x.device):
            h = self.first(torch.cat([x.flatten(1), t[:, None].expand(x.shape[0], 1)], dim=1))
        h = self.add_label(h, context).relu()
        for layer in self.hidden:
            h = layer(h).relu()
        return self.last(h).to(x.dtype).reshape(x.shape)
