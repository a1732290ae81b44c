"""The tiny autoencoder of FLUX.2's latents. A checkout of madebyollin/taesd must be on PYTHONPATH."""

from pathlib import Path

import taesd
from torch import nn


def build() -> nn.Module:
    folder = Path(taesd.__file__).parent
    autoencoder = taesd.TAESD(folder / "taef2_encoder.pth", folder / "taef2_decoder.pth")
    autoencoder.pixel_range = (0, 1)
    return autoencoder
