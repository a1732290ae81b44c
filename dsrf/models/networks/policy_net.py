"""A policy's network: an encoder for each camera, and a gated MLP over the whole chunk."""

import dataclasses
import math
from typing import Literal, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import affine_grid, dropout, grid_sample, silu

from dsrf.errors import InputError
from dsrf.models.inputs import Context, InputBatch
from dsrf.models.networks.array_net import MAX_DENSE_VALUES, ArrayNetwork
from dsrf.models.networks.conditioning import NO_CONTEXT, InputEncoder, Inputs, Shape, fourier_features, full_precision
from dsrf.models.networks.gated_mlp import swiglu_block
from dsrf.models.networks.keypoints import keypoints, pixel_grid
from dsrf.models.networks.lean import zeroed
from dsrf.models.spaces import Array, Frames, Observations
from dsrf.settings import Count, Fraction, NonNegative, settings, tag

_FREQUENCIES = 8
_KEYPOINTS = 16
_MAP_SIDE = 32  # A camera halves its frames until they are no larger than this.
_GRID_SCALE = 3.4  # Keypoints then vary about as much as the standardised inputs beside them.
_SHIFT = 0.1  # Of half the frame.


@settings
class PolicyNet:
    """For robot policies: a small convolutional encoder for each camera, and a gated MLP over the chunk."""

    width: Count = 128
    """The MLP's width."""
    blocks: Count = 4
    """Its residual blocks."""
    camera_width: Count = 16
    """The channels of each camera's encoder."""
    dropout: Fraction = 0.3
    """Dropout in the MLP while the base model trains."""
    change_noise: NonNegative = 0.3
    """The std of the noise on each observed change while the base model trains, as a share of that change's std."""
    name: Literal["policy-net"] = tag("policy-net")

    def build(self, shape: Shape, inputs: Inputs = ()) -> nn.Module:
        size = math.prod(shape)
        return _PolicyNetwork((size,) if size <= MAX_DENSE_VALUES else shape, _GatedMlp(self, size, inputs))

    def for_retraining(self) -> Self:
        """Pairs are exact and plentiful, so regularisation would only blur them."""
        return dataclasses.replace(self, dropout=0.0, change_noise=0.0)


class _PolicyNetwork(ArrayNetwork):
    has_frozen_encoder = True


class _GatedMlp(nn.Module):
    """Residual blocks of an RMS norm and SwiGLU, on the chunk, the time and the observations side by side."""

    frequencies: Tensor

    def __init__(self, settings: PolicyNet, size: int, inputs: Inputs) -> None:
        super().__init__()
        width, self.dropout, self.observer = settings.width, settings.dropout, _Observer(settings, inputs)
        self.register_buffer("frequencies", math.pi / 2 * torch.arange(1.0, _FREQUENCIES + 1), persistent=False)
        self.first = nn.Linear(size + 2 * _FREQUENCIES + self.observer.size, width)
        self.ups = nn.ModuleList(nn.Linear(width, 2 * width) for _ in range(settings.blocks))
        self.downs = nn.ModuleList(zeroed(nn.Linear(width, width)) for _ in range(settings.blocks))
        self.last = zeroed(nn.Linear(width, size))

    def forward(self, t: Tensor, x: Tensor, context: Context = NO_CONTEXT) -> Tensor:
        parts = [x.flatten(1), fourier_features(t[:, None], self.frequencies), *context.values()]
        with full_precision(x.device):  # bfloat16 would round a position to a few millimetres.
            h = self.first(torch.cat([part.expand(x.shape[0], -1) for part in parts], dim=1))
        for up, down in zip(self.ups, self.downs, strict=True):
            h = h + down(dropout(swiglu_block(h, up), self.dropout, self.training))
        return self.last(h).reshape(x.shape)


class _Observer(InputEncoder):
    """The features of all inputs, as one vector. Only a camera's are learned."""

    mixed_precision = True

    def __init__(self, settings: PolicyNet, inputs: Inputs) -> None:
        super().__init__()
        self.inputs, self.change_noise = inputs, settings.change_noise
        shapes = {str(at): one.codec.shape for at, one in enumerate(inputs) if isinstance(one.codec, Frames)}
        self.cameras = nn.ModuleDict({at: _Camera(shape, settings.camera_width) for at, shape in shapes.items()})
        if others := [one.name for one in inputs if not isinstance(one.codec, Frames | Observations | Array)]:
            raise InputError(f"policy-net takes the histories of episodes, and not '{others[0]}'. Use array-net.")
        self.size = sum(
            1 + (2 * _KEYPOINTS if isinstance(one.codec, Frames) else math.prod(one.codec.shape)) for one in inputs
        )

    def encode(self, inputs: InputBatch) -> Context:
        parts = []
        for at, one in enumerate(self.inputs):
            features = inputs.states[one.name]
            if isinstance(one.codec, Frames):
                features = self.cameras[str(at)](features)
            elif isinstance(one.codec, Observations) and self.training and self.change_noise:
                # A policy that trusts its own last move too much just repeats it, and drifts away.
                features, changes = features.clone(), one.codec.changes
                features[:, changes] += self.change_noise * torch.randn_like(features[:, changes])
            parts.append(inputs.flagged(one.name, features))
        return {"features": torch.cat(parts, dim=1)}


class _Camera(nn.Module):
    """Keypoints from the newest frame and the changes before it, which are further channels."""

    grid: Tensor

    def __init__(self, shape: Shape, width: int) -> None:
        super().__init__()
        history, channels, *sides = shape
        self.shrink = nn.ModuleList([nn.Conv2d(history * channels, width, 4, stride=2, padding=1)])
        sides = [side // 2 for side in sides]
        while max(sides) > _MAP_SIDE:
            self.shrink.append(nn.Conv2d(width, width, 3, stride=2, padding=1))
            sides = [-(side // -2) for side in sides]
        self.blocks = nn.ModuleList(nn.Conv2d(width, width, 3, padding=1) for _ in range(3))
        for weight in (weight for weight in self.parameters() if weight.dim() == 4):
            nn.init.kaiming_normal_(weight)
        self.maps = nn.Conv2d(width, _KEYPOINTS, 1)
        self.register_buffer("grid", _GRID_SCALE * pixel_grid(*sides), persistent=False)

    def forward(self, frames: Tensor) -> Tensor:
        h = torch.cat([frames[:, -1], *(frames[:, 1:] - frames[:, :-1]).unbind(1)], dim=1)
        h = (_shifted(h) if self.training else h).contiguous(memory_format=torch.channels_last)
        for layer in self.shrink:
            h = silu(layer(h))
        for layer in self.blocks:
            h = h + silu(layer(h))
        maps = self.maps(h)
        with full_precision(h.device):
            return keypoints(maps, self.grid)


def _shifted(frames: Tensor) -> Tensor:
    """Each row moved a little at random, which keeps the encoder from memorising its frames."""
    moves = torch.eye(2, 3, device=frames.device).repeat(len(frames), 1, 1)
    moves[:, :, 2].uniform_(-_SHIFT, _SHIFT)
    with full_precision(frames.device):
        grid = affine_grid(moves, list(frames.shape), align_corners=False)
        return grid_sample(frames, grid, padding_mode="border", align_corners=False)
