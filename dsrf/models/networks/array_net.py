"""A network for rows of any shape, which starts from the exact flow of a Gaussian fit to the data."""

import math
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import silu

from dsrf.models.inputs import Context, InputBatch
from dsrf.models.networks.conditioning import CONVOLUTIONS, NO_CONTEXT, Inputs, Shape, full_precision
from dsrf.models.networks.lean import Embedding, LeanUnet, zeroed
from dsrf.settings import Count, added, settings, tag

MAX_DENSE_VALUES = 512
_MAX_PCA_DIM = 512  # A longer one's matrix would cost more than the U-Net.
_MIN_STD = 0.01
_GAIN_SPEED = 4.0  # Distillation takes the gain at t = 0 from 0 to 1, and may have few steps for it.


@settings
class ArrayNet:
    """For sequences, fields and volumes: an MLP on up to 512 values, and the lean U-Net on more."""

    width: Annotated[int, Field(ge=2)] = 32
    """The U-Net's channels at half resolution, or more if the data has many. An MLP is four times as wide."""
    blocks: Count = 1
    """Residual blocks in each level of the U-Net, each way. An MLP has three times as many."""
    name: Literal["array-net"] = tag("array-net")
    widening: Count = added(8)
    """Data with many channels makes the U-Net at most this many times as wide. Latents' channels are much alike."""
    preconditioned: bool = added(True)
    """Whether it starts from the exact flow between two Gaussians. A run with `source` switches that off."""

    def build(self, shape: tuple[int, ...], inputs: Inputs = ()) -> nn.Module:
        size, sides = math.prod(shape), len(shape) - 1
        if size <= MAX_DENSE_VALUES or sides not in CONVOLUTIONS:
            axes = (size,) if size <= MAX_DENSE_VALUES else shape
            body: nn.Module = _Mlp(size, inputs, 4 * self.width, 3 * self.blocks)
        else:
            width = max(self.width, min(self.widening * self.width, 2**sides * shape[0]))
            axes, body = shape, LeanUnet(shape, inputs, width, self.blocks)
        return ArrayNetwork(axes, body) if self.preconditioned else body


class ArrayNetwork(nn.Module):
    """The lean network's preconditioning, with a std `s` of its own for each principal component.

    PCA is done on each axis apart, so a change of basis costs one small product for each axis. Smooth data has
    almost no variance in its fine components, and their noise is then cancelled exactly, which no small network does.
    """

    mean: Tensor
    spread: Tensor

    def __init__(self, axes: Shape, body: nn.Module) -> None:
        super().__init__()
        self.axes, self.body = axes, body
        self.pca_axes = [axis for axis, size in enumerate(axes, 1) if 1 < size <= _MAX_PCA_DIM]
        self.register_buffer("mean", torch.zeros(axes))
        self.register_buffer("spread", torch.ones(axes))
        for axis in self.pca_axes:
            self.register_buffer(f"basis{axis}", torch.eye(axes[axis - 1]))
        # What a one-step generator keeps of its noise need not pass through the body.
        self.gain = nn.Parameter(torch.zeros(3, math.prod(axes)))

    @torch.no_grad()
    def calibrate(self, states: Tensor, inputs: InputBatch) -> None:
        """Fit the Gaussian to some of the data's `states`, on the CPU."""
        states = states.reshape(-1, *self.axes).double()
        mean = states.mean(dim=0)
        # With few rows, a mean for each position would be mostly their noise.
        mean *= (
            1 - states.var(dim=0, correction=0).mean() / len(states) / mean.square().mean().clamp(min=1e-12)
        ).relu()
        components = states - mean
        for axis in self.pca_axes:
            lines = components.movedim(axis, -1).flatten(0, -2)
            basis = torch.linalg.eigh(lines.T @ lines).eigenvectors
            components = (components.movedim(axis, -1) @ basis).movedim(-1, axis)
            self.get_buffer(f"basis{axis}").copy_(basis)
        variance = components.square().mean(dim=0)
        # Few rows span few directions, and new rows have some variance in the others too.
        unseen = variance.mean() * (len(states) < 2 * self.axes[0] and len(self.axes) == 1) / len(states)
        self.mean.copy_(mean)
        self.spread.copy_((variance + unseen + _MIN_STD**2).sqrt())

    def forward(self, t: Tensor, x: Tensor, context: Context = NO_CONTEXT) -> Tensor:
        time = t.view(-1, *[1] * len(self.axes))
        with full_precision(x.device):
            variance = (time * self.spread) ** 2 + (1 - time) ** 2
            white = self._to_pca(x.reshape(-1, *self.axes) - time * self.mean) * variance.rsqrt()
            # Components that hold only noise would drown those that matter.
            seen = self._to_pca(white * self._weight(time), inverse=True)
        residual = self.body(t, seen, context).float()
        with full_precision(x.device):
            gain = (torch.stack([(1 - t) ** 8, 1 - t, t], dim=1) @ self.gain).unflatten(1, self.axes)
            residual = self._to_pca(residual) + _GAIN_SPEED * gain * white
            components = ((time * self.spread**2 - (1 - time)) * white + self.spread * residual) * variance.rsqrt()
            return (self.mean + self._to_pca(components, inverse=True)).reshape(x.shape)

    def _weight(self, time: Tensor) -> Tensor:
        """Each component's signal-to-noise weight, taken halfway to t = 1, and scaled to a mean square of 1."""
        soon = (time + 0.5 * (1 - time)) * self.spread
        weight = soon / (soon**2 + (1 - time) ** 2).sqrt()
        return weight * weight.square().mean(dim=tuple(range(1, weight.dim())), keepdim=True).rsqrt()

    def _to_pca(self, x: Tensor, inverse: bool = False) -> Tensor:
        for axis in self.pca_axes:
            basis = self.get_buffer(f"basis{axis}")
            x = (x.movedim(axis, -1) @ (basis.T if inverse else basis)).movedim(-1, axis)
        return x


class _Mlp(nn.Module):
    def __init__(self, size: int, inputs: Inputs, width: int, depth: int) -> None:
        super().__init__()
        embedding = width // 2
        self.embedding, self.first = Embedding(embedding, inputs), nn.Linear(size, width)
        self.shifts = nn.Linear(embedding, width * (depth + 1))
        self.ups = nn.ModuleList(nn.Linear(width, width) for _ in range(depth))
        self.downs = nn.ModuleList(zeroed(nn.Linear(width, width)) for _ in range(depth))
        self.last = zeroed(nn.Linear(width, size))
        for weight in (weight for weight in (self.first.weight, *self.ups.parameters()) if weight.dim() == 2):
            nn.init.kaiming_normal_(weight)  # From PyTorch's smaller default, it stays linear for thousands of steps.

    def forward(self, t: Tensor, x: Tensor, context: Context = NO_CONTEXT) -> Tensor:
        first, *shifts = self.shifts(self.embedding(t, context)).chunk(len(self.ups) + 1, dim=1)
        h = self.first(x.flatten(1)) + first
        for up, down, shift in zip(self.ups, self.downs, shifts, strict=True):
            h = h + down(silu(up(h) + shift))
        return self.last(h).reshape(x.shape)
