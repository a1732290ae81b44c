"""lerobot's diffusion policy (Chi and others, 2023). Its layers have the names of lerobot's saved weights."""

import itertools
import math
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from dsrf.models.inputs import Context, InputBatch
from dsrf.models.networks.adapter import Adapter
from dsrf.models.networks.conditioning import Inputs, Shape, fourier_features
from dsrf.models.networks.diffusion import Diffusion
from dsrf.models.networks.keypoints import keypoints, pixel_grid
from dsrf.models.spaces import Frames
from dsrf.settings import Count, settings, tag

_CHANNELS_PER_GROUP = 16


@settings
class Lerobot:
    """A diffusion policy of the lerobot library, as `dsrf import` records it."""

    diffusion: Diffusion
    """What it predicts, and under which schedule."""
    down_dims: tuple[Count, ...]
    """The U-Net's channels at each level. This and the rest are as in its config.json."""
    kernel_size: Count
    """The U-Net's kernel."""
    n_groups: Count
    """The groups of its normalisations."""
    diffusion_step_embed_dim: Count
    """The width of the step's embedding."""
    use_film_scale_modulation: bool
    """Whether FiLM scales as well as shifts."""
    vision_backbone: Literal["resnet18", "resnet34", "resnet50", "resnet101", "resnet152"]
    """The cameras' ResNet."""
    use_group_norm: bool
    """Whether that has group normalisation in place of batch normalisation."""
    spatial_softmax_num_keypoints: Count
    """The keypoints of each frame."""
    use_separate_rgb_encoder_per_camera: bool = False
    """Whether each camera has its own encoder."""
    resize_shape: tuple[Count, Count] | None = None
    """The size that frames are resized to."""
    crop_shape: tuple[Count, Count] | None = None
    """The size of the central part that is then kept."""
    name: Literal["lerobot"] = tag("lerobot")

    def build(self, shape: Shape, inputs: Inputs = ()) -> Adapter:
        return _PolicyAdapter(_Policy(self, shape[1], inputs), "x,t,features", 1.0, 0, self.diffusion)


class _PolicyAdapter(Adapter):
    has_frozen_encoder = True

    def encode(self, inputs: InputBatch) -> Context:
        return {"features": self.inner.observe(inputs)}


class _Policy(nn.Module):
    def __init__(self, config: Lerobot, joints: int, inputs: Inputs) -> None:
        super().__init__()
        self.names = [one.name for one in inputs]
        self.cameras = [one.name for one in inputs if isinstance(one.codec, Frames)]
        frames = [one.codec.shape for one in inputs if isinstance(one.codec, Frames)]
        if frames and config.use_separate_rgb_encoder_per_camera:
            self.rgb_encoder: nn.Module = nn.ModuleList(_Camera(config, shape[2:]) for shape in frames)
        elif frames:
            self.rgb_encoder = _Camera(config, frames[0][2:])
        numbers = sum(math.prod(one.codec.shape) for one in inputs if not isinstance(one.codec, Frames))
        points = 2 * config.spatial_softmax_num_keypoints * sum(shape[0] for shape in frames)
        self.unet = _Unet(config, joints, numbers + points)

    def observe(self, inputs: InputBatch) -> Tensor:
        """The features of all inputs at the oldest step, then at the next, and so on."""
        steps = []
        for name, states in ((name, inputs.states[name]) for name in self.names):
            if name not in self.cameras:
                steps.append(states.mT)
                continue
            encoder = self.rgb_encoder
            encoder = encoder[self.cameras.index(name)] if isinstance(encoder, nn.ModuleList) else encoder
            steps.append(encoder(states.flatten(0, 1)).unflatten(0, (-1, states.shape[1])))
        return torch.cat(steps, dim=2).flatten(1)

    def forward(self, x: Tensor, step: Tensor, features: Tensor) -> Tensor:
        return self.unet(x.mT, step, features).mT


class _Camera(nn.Module):
    """A ResNet's last feature maps, as keypoints. Frames are cropped at their centre, as lerobot does to act."""

    def __init__(self, config: Lerobot, sides: Shape) -> None:
        from torchvision import models

        super().__init__()
        self.resized, self.cropped, count = config.resize_shape, config.crop_shape, config.spatial_softmax_num_keypoints
        norm = (lambda width: nn.GroupNorm(width // _CHANNELS_PER_GROUP, width)) if config.use_group_norm else None
        resnet = models.get_model(config.vision_backbone, norm_layer=norm)
        *layers, _, classifier = resnet.children()
        self.backbone, self.out = nn.Sequential(*layers), nn.Linear(2 * count, 2 * count)
        self.pool = nn.ModuleDict({"nets": nn.Conv2d(classifier.in_features, count, 1)})
        height, width = (math.ceil(side / 32) for side in self.cropped or self.resized or sides)
        self.pool.register_buffer("pos_grid", pixel_grid(height, width))

    def forward(self, frames: Tensor) -> Tensor:
        if self.resized and self.resized != frames.shape[2:]:
            frames = _resized(frames, self.resized)
        for axis, side in enumerate(self.cropped or (), 2):
            frames = frames.narrow(axis, round((frames.shape[axis] - side) / 2), side)
        maps = self.pool["nets"](self.backbone(frames))
        return self.out(keypoints(maps, self.pool.get_buffer("pos_grid"))).relu()


def _resized(frames: Tensor, sides: Shape) -> Tensor:
    """Bilinear resizing with antialiasing, as two matrix products, which any ONNX runtime computes alike."""
    rows, columns = (
        interpolate(torch.eye(old)[None, None], (old, new), mode="bilinear", antialias=True)[0, 0].to(frames)
        for old, new in zip(frames.shape[2:], sides, strict=True)
    )
    return rows.T @ frames @ columns


class _Unet(nn.Module):
    """A U-Net along time, with FiLM from the diffusion step and the features in each block."""

    def __init__(self, config: Lerobot, joints: int, features: int) -> None:
        super().__init__()
        size, widths = config.diffusion_step_embed_dim, config.down_dims
        block = partial(_Block, config, size + features)
        self.diffusion_step_encoder = nn.Sequential(
            _StepFeatures(size), nn.Linear(size, 4 * size), nn.Mish(), nn.Linear(4 * size, size)
        )
        self.down_modules: Any = nn.ModuleList()
        self.up_modules: Any = nn.ModuleList()
        for level, (before, width) in enumerate(itertools.pairwise((joints, *widths)), 1):
            halve = nn.Conv1d(width, width, 3, 2, 1) if level < len(widths) else nn.Identity()
            self.down_modules.append(nn.ModuleList([block(before, width), block(width, width), halve]))
        self.mid_modules = nn.ModuleList(block(widths[-1], widths[-1]) for _ in range(2))
        for before, width in itertools.pairwise(reversed(widths)):
            double = nn.ConvTranspose1d(width, width, 4, 2, 1)
            self.up_modules.append(nn.ModuleList([block(2 * before, width), block(width, width), double]))
        self.final_conv = nn.Sequential(_Convolution(config, widths[0], widths[0], 8), nn.Conv1d(widths[0], joints, 1))

    def forward(self, h: Tensor, step: Tensor, features: Tensor) -> Tensor:
        condition, skips = torch.cat([self.diffusion_step_encoder(step), features], dim=1), []
        for first, second, halve in self.down_modules:
            skips.append(second(first(h, condition), condition))
            h = halve(skips[-1])
        for block in self.mid_modules:
            h = block(h, condition)
        for first, second, double in self.up_modules:
            h = double(second(first(torch.cat([h, skips.pop()], dim=1), condition), condition))
        return self.final_conv(h)


class _StepFeatures(nn.Module):
    frequencies: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("frequencies", torch.logspace(0, -4, size // 2), persistent=False)

    def forward(self, step: Tensor) -> Tensor:
        return fourier_features(step[:, None].float(), self.frequencies)


class _Convolution(nn.Module):
    def __init__(self, config: Lerobot, before: int, width: int, groups: int) -> None:
        super().__init__()
        convolution = nn.Conv1d(before, width, config.kernel_size, padding=config.kernel_size // 2)
        self.block = nn.Sequential(convolution, nn.GroupNorm(groups, width), nn.Mish())

    def forward(self, h: Tensor) -> Tensor:
        return self.block(h)


class _Block(nn.Module):
    def __init__(self, config: Lerobot, condition: int, before: int, width: int) -> None:
        super().__init__()
        self.scales = config.use_film_scale_modulation
        self.conv1, self.conv2 = (_Convolution(config, one, width, config.n_groups) for one in (before, width))
        self.cond_encoder = nn.Sequential(nn.Mish(), nn.Linear(condition, width * (1 + self.scales)))
        self.residual_conv = nn.Identity() if before == width else nn.Conv1d(before, width, 1)

    def forward(self, h: Tensor, condition: Tensor) -> Tensor:
        *scale, shift = self.cond_encoder(condition)[..., None].chunk(1 + self.scales, dim=1)
        inner = self.conv1(h) * scale[0] if scale else self.conv1(h)
        return self.conv2(inner + shift) + self.residual_conv(h)
