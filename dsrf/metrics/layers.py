"""The features that refinement matches. Scores never use them, since that would overstate the quality."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, avg_pool2d, interpolate, pixel_unshuffle
from torch.nn.utils.fusion import fuse_conv_bn_eval

from dsrf.devices import has_bf16
from dsrf.errors import InputError
from dsrf.metrics.features import load_extractor
from dsrf.models.spaces import Images, Latents, Space

Features = Callable[[Tensor], list[Tensor]]

RESNET50 = "timm:resnet50.a1_in1k"
_SMALLEST_SIDE = 32
_THUMBNAIL_SIDE = 8
_TILE = 4
_DEEP_BLOCKS = 2
_MAX_VALUES = 512
_OFFLINE = (
    "Without a connection, give --set refine.weights=FILE, where FILE is model.safetensors of timm/resnet50.a1_in1k; "
    "or do without learned features, for poorer samples and scores: --set refine=none --features pixels."
)


class ImageLayers(nn.Module):
    """The channel means of a frozen ResNet-50's stem and first three stages, a thumbnail, and `_grid`."""

    def __init__(self, resnet: nn.Module, mean: Tensor, std: Tensor) -> None:
        super().__init__()
        _fold_batch_norms(resnet)
        stem = nn.Sequential(*map(resnet.get_submodule, ("conv1", "act1", "maxpool")))
        self.stages = nn.ModuleList([stem, *map(resnet.get_submodule, ("layer1", "layer2", "layer3"))])
        self.mean, self.std = nn.Buffer(2 * mean - 1), nn.Buffer(2 * std)
        self._with_stds = False

    def use_moments(self) -> None:
        """Add each early channel's std over the picture, which shows texture, and skip the slowest blocks."""
        self.stages[-1], self._with_stds = nn.Sequential(*list(self.stages[-1].children())[:_DEEP_BLOCKS]), True

    def forward(self, states: Tensor) -> list[Tensor]:
        images, height, width = states.clamp(-1, 1), *states.shape[2:]  # As the export clips them.
        zoom = max(1.0, _SMALLEST_SIDE / (height * width) ** 0.5)
        h = interpolate(images, (round(height * zoom), round(width * zoom)), mode="bilinear") if zoom > 1 else images
        h = ((h - self.mean) / self.std).to(next(self.parameters()).dtype, memory_format=torch.channels_last)
        maps = [h := stage(h) for stage in self.stages]
        moments = [_Moments.apply(one) for one in maps[:-1] if self._with_stds]
        features = [mean for mean, _ in moments] + [one.mean(dim=(2, 3)).float() for one in maps[len(moments) :]]
        features += [std for _, std in moments]
        block = -(max(height, width) // -_THUMBNAIL_SIDE)
        return [
            *features,
            avg_pool2d(images, (min(block, height), min(block, width)), ceil_mode=True).flatten(1),
            _grid(images),
        ]


class _Moments(torch.autograd.Function):
    """Each channel's mean and std over a map. Their gradient takes one pass over it, where autograd's takes several."""

    @staticmethod
    def forward(context: Any, maps: Tensor) -> tuple[Tensor, Tensor]:
        mean = maps.mean(dim=(2, 3), keepdim=True)
        centred = maps - mean
        std = (centred.square().mean(dim=(2, 3)).float() + 1e-6).sqrt()
        context.save_for_backward(centred, std)
        return mean.flatten(1).float(), std

    @staticmethod
    def backward(context: Any, of_mean: Tensor, of_std: Tensor) -> Tensor:
        centred, std = context.saved_tensors
        shift, slope = (one[..., None, None] / centred[0, 0].numel() for one in (of_mean, of_std / std))
        return torch.addcmul(shift.to(centred.dtype), centred, slope.to(centred.dtype))


def _grid(images: Tensor) -> Tensor:
    """How each place in a repeating tile departs from the rest. Strided layers draw such grids, and miss them."""
    height, width = images.shape[2:]
    tile = min(_TILE, height, width)
    places = pixel_unshuffle(images[:, :, : height - height % tile, : width - width % tile], tile).mean(dim=(2, 3))
    places = places.unflatten(1, (-1, tile**2))
    return (places - places.mean(dim=2, keepdim=True)).flatten(1)


@dataclass(frozen=True)
class PictureFeatures:
    """The features of the pictures that a space's states stand for."""

    layers: ImageLayers
    space: Images | Latents

    def __call__(self, states: Tensor) -> list[Tensor]:
        return self.layers(self.space.pixels(states))


def image_layers(space: Space, weights: str | None, device: torch.device) -> Features:
    assert isinstance(space, Images | Latents)
    if (channels := space.row_shape[2]) not in (1, 3):
        raise InputError(f"Refinement takes grey or RGB images, not {channels} channels. Give --set refine=none.")
    extractor = load_extractor(RESNET50, weights, remedy=_OFFLINE)
    layers = ImageLayers(extractor.get_submodule("network"), *map(extractor.get_buffer, ("mean", "std")))
    layers.stages.to(torch.bfloat16 if has_bf16(device) else torch.float32).to(memory_format=torch.channels_last)
    layers.to(device).requires_grad_(False)
    return PictureFeatures(layers, space)


def _array_features(states: Tensor) -> list[Tensor]:
    """A thumbnail for the layout, and for each scale that it loses, how large each channel's steps are."""
    textures = []
    while math.prod(states.shape[1:]) > _MAX_VALUES and (
        axes := [a for a in range(2, states.dim()) if states.shape[a] > 1]
    ):
        for axis in axes:
            steps = states.diff(dim=axis).flatten(2).square() + 1e-6
            textures += [steps.mean(dim=2).log(), steps.sqrt().mean(dim=2).log()]
        for axis in axes:
            lines = states.movedim(axis, -1)
            states = (
                avg_pool1d(lines.flatten(1, -2), 2, ceil_mode=True).unflatten(1, lines.shape[1:-1]).movedim(-1, axis)
            )
    sets = [states.flatten(1), *([torch.cat(textures, dim=1)] if textures else [])]
    return [values[:, :: -(values.shape[1] // -(4 * _MAX_VALUES))] for values in sets]


def _fold_batch_norms(network: nn.Module) -> None:
    """In a ResNet each normalisation is declared right after its convolution."""
    for module in network.modules():
        for (name, layer), (next_name, norm) in pairwise(list(module.named_children())):
            if isinstance(layer, nn.Conv2d) and isinstance(norm, nn.BatchNorm2d):
                setattr(module, name, fuse_conv_bn_eval(layer, norm))
                setattr(module, next_name, nn.Identity())


def state_features(space: Space, weights: str | None, device: torch.device) -> Features:
    """A small state is its own set of features."""
    return _array_features if len(space.shape) > 1 else lambda states: [states.flatten(1)]
