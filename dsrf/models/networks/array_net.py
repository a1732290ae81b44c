"""A network for rows of any shape, which starts from the exact flow of a Gaussian fit to the data."""

import math
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import silu

from dsrf.models.networks.conditioning import CONVOLUTIONS, Shape, full_precision
from dsrf.models.networks.lean import Embedding, LeanUnet, zeroed
from dsrf.settings import Count, settings, tag

MOST_DENSE_VALUES = 512
_LONGEST_TURNED_AXIS = 512  # A longer one's matrix would cost more than the U-Net.
_LEAST_SPREAD = 0.01
_GAIN_SPEED = 4.0  # Distillation takes the gain at t = 0 from 0 to 1, and may have few steps for it.


@settings
class ArrayNet:
    """For sequences, fields and volumes: a perceptron on up to 512 values, and the lean U-Net on more."""

    width: Annotated[int, Field(ge=2)] = 32
    """The U-Net's channels at half resolution, or more if the data has many. A perceptron is four times as wide."""
    blocks: Count = 1
    """Residual blocks in each level of the U-Net, each way. A perceptron has three times as many."""
    name: Literal["array-net"] = tag("array-net")

    def build(self, shape: tuple[int, ...], classes: int, given: tuple[int, ...] = ()) -> nn.Module:
        size, sides = math.prod(shape), len(shape) - 1
        if size <= MOST_DENSE_VALUES or sides not in CONVOLUTIONS:
            axes = (size,) if size <= MOST_DENSE_VALUES else shape
            return ArrayNetwork(axes, _Perceptron(size, classes, given, 4 * self.width, 3 * self.blocks))
        width = max(self.width, min(8 * self.width, 2**sides * shape[0]))
        return ArrayNetwork(shape, LeanUnet(shape, classes, given, width, self.blocks))


class ArrayNetwork(nn.Module):
    """The lean network's preconditioning, with a spread `s` of its own for each principal component.

    The components are those of each axis apart, so turning a state costs one small product an axis. Smooth data has
    almost no spread in its fine components, and their noise is then cancelled exactly, which no small network does.
    """

    mean: Tensor
    spread: Tensor

    def __init__(self, axes: Shape, body: nn.Module) -> None:
        super().__init__()
        self.axes, self.body = axes, body
        self.turned = [axis for axis, size in enumerate(axes, 1) if 1 < size <= _LONGEST_TURNED_AXIS]
        self.register_buffer("mean", torch.zeros(axes))
        self.register_buffer("spread", torch.ones(axes))
        for axis in self.turned:
            self.register_buffer(f"basis{axis}", torch.eye(axes[axis - 1]))
        # What a one-step generator keeps of its noise need not pass through the body.
        self.gain = nn.Parameter(torch.zeros(3, math.prod(axes)))

    @torch.no_grad()
    def calibrate(self, states: Tensor, label: Tensor | None = None) -> None:
        """Fit the Gaussian to some of the data's `states`, on the CPU."""
        states = states.reshape(-1, *self.axes).double()
        mean = states.mean(dim=0)
        # With few rows, a mean for each position would be mostly their noise.
        mean *= (
            1 - states.var(dim=0, correction=0).mean() / len(states) / mean.square().mean().clamp(min=1e-12)
        ).relu()
        turned = states - mean
        for axis in self.turned:
            lines = turned.movedim(axis, -1).flatten(0, -2)
            basis = torch.linalg.eigh(lines.T @ lines).eigenvectors
            turned = (turned.movedim(axis, -1) @ basis).movedim(-1, axis)
            self.get_buffer(f"basis{axis}").copy_(basis)
        variance = turned.square().mean(dim=0)
        # Few rows span few directions, and new rows have some spread in the others too.
        unseen = variance.mean() * (len(states) < 2 * self.axes[0] and len(self.axes) == 1) / len(states)
        self.mean.copy_(mean)
        self.spread.copy_((variance + unseen + _LEAST_SPREAD**2).sqrt())

    def forward(self, t: Tensor, x: Tensor, label: Tensor | None = None) -> Tensor:
        time = t.view(-1, *[1] * len(self.axes))
        with full_precision(x.device):
            variance = (time * self.spread) ** 2 + (1 - time) ** 2
            white = self._turn(x.reshape(-1, *self.axes) - time * self.mean) * variance.rsqrt()
            # Components that hold only noise would drown those that matter.
            seen = self._turn(white * self._weight(time), back=True)
        residual = self.body(t, seen, label).float()
        with full_precision(x.device):
            gain = (torch.stack([(1 - t) ** 8, 1 - t, t], dim=1) @ self.gain).unflatten(1, self.axes)
            residual = self._turn(residual) + _GAIN_SPEED * gain * white
            turned = ((time * self.spread**2 - (1 - time)) * white + self.spread * residual) * variance.rsqrt()
            return (self.mean + self._turn(turned, back=True)).reshape(x.shape)

    def _weight(self, time: Tensor) -> Tensor:
        """Large once a component's signal stands out of its noise, or soon will. The mean square is 1."""
        soon = (time + 0.5 * (1 - time)) * self.spread
        weight = soon / (soon**2 + (1 - time) ** 2).sqrt()
        return weight * weight.square().mean(dim=tuple(range(1, weight.dim())), keepdim=True).rsqrt()

    def _turn(self, x: Tensor, back: bool = False) -> Tensor:
        for axis in self.turned:
            basis = self.get_buffer(f"basis{axis}")
            x = (x.movedim(axis, -1) @ (basis.T if back else basis)).movedim(-1, axis)
        return x


class _Perceptron(nn.Module):
    def __init__(self, size: int, classes: int, given: Shape, width: int, depth: int) -> None:
        super().__init__()
        embedding = width // 2
        self.embedding, self.first = Embedding(embedding, classes, given), nn.Linear(size, width)
        self.shifts = nn.Linear(embedding, width * (depth + 1))
        self.ups = nn.ModuleList(nn.Linear(width, width) for _ in range(depth))
        self.downs = nn.ModuleList(zeroed(nn.Linear(width, width)) for _ in range(depth))
        self.last = zeroed(nn.Linear(width, size))
        for weight in (weight for weight in (self.first.weight, *self.ups.parameters()) if weight.dim() == 2):
            nn.init.kaiming_normal_(weight)  # From PyTorch's smaller default, it stays linear for thousands of steps.

    def forward(self, t: Tensor, x: Tensor, label: Tensor | None) -> Tensor:
        first, *shifts = self.shifts(self.embedding(t, label)).chunk(len(self.ups) + 1, dim=1)
        h = self.first(x.flatten(1)) + first
        for up, down, shift in zip(self.ups, self.downs, shifts, strict=True):
            h = h + down(silu(up(h) + shift))
        return self.last(h).reshape(x.shape)
