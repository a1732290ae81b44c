"""The Helmholtz split of a 2D field: `v = transport + dipole`, where the dipole carries all of the divergence."""

import numpy as np
from scipy.signal import fftconvolve


def dipole_part(velocity: np.ndarray, spacing: float) -> np.ndarray:
    """The gradient part of `velocity`, which is `(N, N, 2)` on a square grid and indexed `[y, x]`.

    On a bounded window the split is not unique. This one is the field that the window's sources and sinks would make
    in an empty plane: the divergence convolved with `r / (2 pi |r|^2)`. It assumes nothing at the edges, so a uniform
    drift or a rotation stays in the transport.
    """
    divergence = np.gradient(velocity[..., 0], spacing, axis=1) + np.gradient(velocity[..., 1], spacing, axis=0)
    offsets = np.arange(1 - len(velocity), len(velocity))
    r = np.stack(np.meshgrid(offsets, offsets), axis=-1)
    kernel = spacing * r / (2 * np.pi * np.maximum(1, np.square(r).sum(axis=-1, keepdims=True)))
    return fftconvolve(divergence[..., None], kernel, mode="valid", axes=(0, 1))
