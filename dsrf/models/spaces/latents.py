"""Pictures that a flow draws in an autoencoder's latents."""

from typing import ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from dsrf.devices import upload
from dsrf.errors import InputError
from dsrf.models.autoencoders import Autoencoder, AutoencoderSpec
from dsrf.models.spaces.base import Space
from dsrf.models.spaces.images import Images
from dsrf.settings import Count, Positive, settings, tag

_CPU_PIXELS, _GPU_PIXELS = 2**16, 2**21  # In one pass of the autoencoder.


@settings
class Latents(Space):
    """uint8 rows `(H, W, C)` become states of shape `dims`: their latents, less `mean` and over `std`."""

    pictures: Images
    dims: tuple[Count, Count, Count]
    autoencoder: AutoencoderSpec
    mean: tuple[float, ...] = (0.0,)
    std: Positive = 1.0
    name: Literal["latents"] = tag("latents")

    mixed_precision: ClassVar[bool] = True
    row_dtype = "uint8"

    @classmethod
    @torch.no_grad()
    def decoded_by(cls, autoencoder: AutoencoderSpec, dims: tuple[int, ...]) -> "Latents":
        """The space of a network that was trained elsewhere, on latents of this shape."""
        try:
            _, channels, height, width = autoencoder.module.cpu()(torch.zeros(1, *dims)).shape
        except Exception as error:
            raise InputError(
                f"The autoencoder {autoencoder.source} cannot decode latents of shape {dims} into pictures: "
                f"{error!r}. Give one that was made for these latents."
            ) from error
        return cls(Images(channels, height, width), dims, autoencoder)  # type: ignore[arg-type]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dims

    @property
    def row_shape(self) -> tuple[int, ...]:
        return self.pictures.row_shape

    @torch.no_grad()
    def latents(self, rows: Tensor) -> Tensor:
        """What the encoder makes of uint8 `rows`."""
        if not (module := self.autoencoder.module).can_encode:
            raise InputError(f"The autoencoder {self.autoencoder.source} has no encode method. Give it one.")
        return module.run(module.encode, self.pictures.encode(rows), self._rows_at_once(rows), rough=True)

    def encode(self, rows: Tensor, random: np.random.Generator | None = None) -> Tensor:
        """`rows` may also be their `latents`, as the cache holds them."""
        latents = rows if rows.is_floating_point() else self.latents(rows)
        return (latents - latents.new_tensor(self.mean).view(-1, 1, 1)) / self.std

    def pixels(self, states: Tensor, rough: bool = True) -> Tensor:
        """The pictures in [-1, 1], as feature networks take them. Gradients pass through the decoder."""
        module = self.autoencoder.module
        return module.run(module, self._unscaled(states), self._rows_at_once(states), rough)

    def decode(self, states: Tensor) -> Tensor:
        return self.pictures.decode(self.pixels(states, rough=False))

    def decode_by(self, module: Autoencoder, states: Tensor) -> Tensor:
        """`decode` as it is traced, with the module that holds the weights."""
        return self.pictures.decode(module(self._unscaled(states)))

    def normalized_error(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        return self.pictures.normalized_error(rows, others)

    def _unscaled(self, states: Tensor) -> Tensor:
        return states * self.std + upload(torch.tensor(self.mean), states.device).view(-1, 1, 1)

    def _rows_at_once(self, like: Tensor) -> int:
        return max(1, (_CPU_PIXELS if like.is_cpu else _GPU_PIXELS) // (self.pictures.height * self.pictures.width))
