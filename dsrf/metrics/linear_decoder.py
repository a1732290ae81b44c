"""Features of latents that take no pass of the decoder, which on a CPU costs many times the rest of a step."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, conv2d, pad, pixel_shuffle, pixel_unshuffle, unfold

from dsrf.metrics.layers import Features
from dsrf.models.model import Model
from dsrf.models.spaces import Latents

_ZOOM = 2  # Pixels along each side of one latent.
_KERNEL = 3
_FITTED_PLACES, _MAX_FITTED_ROWS = 2**14, 256
_JITTER = 0.3  # It shows the fit those directions that the model does not use yet, such as colour in grey pictures.
_RIDGE = 1e-3


@dataclass(frozen=True)
class LinearDecoder:
    """One convolution from latents to small pictures."""

    weight: Tensor
    bias: Tensor

    @classmethod
    def fit(cls, states: Tensor, pictures: Tensor) -> "LinearDecoder":
        """Ridge regression of `pictures`, shrunk to the decoder's size, on the `states` that they were decoded from."""
        channels, height, width = states.shape[1:]
        small = adaptive_avg_pool2d(pictures.cpu(), (_ZOOM * height, _ZOOM * width))  # Not every device has float64.
        y = pixel_unshuffle(small, _ZOOM).movedim(1, -1).flatten(0, 2).double()
        x = unfold(_padded(states.cpu()), _KERNEL).movedim(1, -1).flatten(0, 1).double()
        centred = x - x.mean(dim=0)
        weight = torch.linalg.solve(centred.T @ centred + _RIDGE * len(x) * torch.eye(x.shape[1]), centred.T @ y)
        bias = y.mean(dim=0) - x.mean(dim=0) @ weight
        return cls(weight.T.reshape(-1, channels, _KERNEL, _KERNEL).to(states), bias.to(states))

    def __call__(self, states: Tensor) -> Tensor:
        return pixel_shuffle(conv2d(_padded(states), self.weight, self.bias), _ZOOM)


@torch.no_grad()
def linearly_decoded(layers: Features, model: Model, is_trial: bool) -> Features:
    """`layers` of the pictures of a linear decoder, which is fitted to the real one near the model's own samples."""
    spec, space = model.spec, model.spec.space
    assert isinstance(space, Latents)
    rows = range(1 if is_trial else min(_MAX_FITTED_ROWS, math.ceil(_FITTED_PLACES / math.prod(space.dims[1:]))))
    generator = model.generator(spec.distilled_steps or 1)
    states = generator.states(model.noise(0, rows), spec.batch(spec.dummy_values(rows), model.device))
    states = states + _JITTER * model.noise(1, rows)
    decoder = LinearDecoder.fit(states, space.pixels(states, rough=False).clamp(-1, 1))
    return lambda states: [*layers(decoder(states)), *_texture(states)]


def _texture(states: Tensor) -> list[Tensor]:
    """Each channel's mean, std and steps between neighbours. They hold what so small a picture does not show."""
    mean, padded = states.mean(dim=(2, 3), keepdim=True), _padded(states)
    std, down, across = (
        (gaps.square().mean(dim=(2, 3)) + 1e-6).sqrt()
        for gaps in (states - mean, padded.diff(dim=2), padded.diff(dim=3))
    )
    return [mean.flatten(1), std, torch.cat([down, across], dim=1)]


def _padded(states: Tensor) -> Tensor:
    return pad(states, (_KERNEL // 2,) * 4, mode="replicate")
