"""What can be drawn only in 2D: divergence maps, the Helmholtz split, and paths as the divergence is suppressed."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.ndimage import map_coordinates
from scipy.signal import fftconvolve
from torch import Tensor

from dsrf.diagnostics.flow import HALFWAY, STEPS, Flow, Paths, follow, to_array
from dsrf.ode import Euler, Project, integrate
from dsrf.ode.field import Labels, tree_map

_MAP_TIMES = (0.25, 0.5, 0.75)
_ALPHAS = (0.0, 0.5, 1.0)
_MAP_CELLS = 72
_SPLIT_CELLS = 48  # The split is made again at every step.
_DRAWN_PATHS = 96


@dataclass(frozen=True)
class Plane:
    """Grids span the square `window` (left, right, bottom, top), edges included, and are indexed `[y, x]`."""

    window: tuple[float, float, float, float]
    divergence: dict[float, np.ndarray]
    """By time, `(N, N)`."""
    transport: np.ndarray
    """At t = 0.5, `(N, N, 2)`. With `dipole` it adds up to the velocity."""
    dipole: np.ndarray
    damped: dict[float, np.ndarray]
    """By alpha, the paths `(STEPS + 1, n, 2)` of `v - alpha * dipole`."""
    projected: dict[float, np.ndarray]
    """By alpha, the paths that pair generation takes under `Project(alpha)`."""


def survey(flow: Flow, x0: Tensor, paths: Paths) -> Plane:
    """The plane around `paths`. A conditional flow has a field for each class, and this is that of the first."""
    starts, plain = x0[:_DRAWN_PATHS], paths.states[:, :_DRAWN_PATHS]
    if flow.labels is not None:
        flow = replace(flow, labels=tree_map(lambda rows: rows[:1], flow.labels))
        plain = follow(flow, starts).states
    low, high = np.quantile(paths.states, [0.001, 0.999], axis=(0, 1))
    reach = 0.55 * (high - low).max()
    corner, side = (low + high) / 2 - reach, 2 * reach

    def grid(cells: int) -> Tensor:
        steps = np.linspace(0, side, cells)
        return x0.new_tensor(corner + np.stack(np.meshgrid(steps, steps), axis=-1)).view(-1, 2)

    divergence = {t: to_array(flow.with_divergence(t, grid(_MAP_CELLS))[1]).reshape(_MAP_CELLS, -1) for t in _MAP_TIMES}
    spacing = side / (_SPLIT_CELLS - 1)
    velocities = [to_array(flow(i / STEPS, grid(_SPLIT_CELLS))).reshape(_SPLIT_CELLS, -1, 2) for i in range(STEPS)]
    dipoles = [dipole_part(velocity, spacing) for velocity in velocities]
    return Plane(
        window=(corner[0], corner[0] + side, corner[1], corner[1] + side),
        divergence=divergence,
        transport=velocities[HALFWAY] - dipoles[HALFWAY],
        dipole=dipoles[HALFWAY],
        damped={a: _damped(flow, starts, [a * dipole for dipole in dipoles], corner, spacing) for a in _ALPHAS},
        projected={a: _projected(flow, starts, a) if a else plain for a in _ALPHAS},
    )


def dipole_part(velocity: np.ndarray, spacing: float) -> np.ndarray:
    """The gradient part of `velocity`, which is `(N, N, 2)` on a square grid and indexed `[y, x]`.

    The Helmholtz split is `v = transport + dipole`, where the dipole carries all of the divergence.
    On a bounded window the split is not unique. This one is the field that the window's sources and sinks would make
    in an empty plane: the divergence convolved with `r / (2 pi |r|^2)`. It assumes nothing at the edges, so a uniform
    drift or a rotation stays in the transport.
    """
    divergence = np.gradient(velocity[..., 0], spacing, axis=1) + np.gradient(velocity[..., 1], spacing, axis=0)
    offsets = np.arange(1 - len(velocity), len(velocity))
    r = np.stack(np.meshgrid(offsets, offsets), axis=-1)
    kernel = spacing * r / (2 * np.pi * np.maximum(1, np.square(r).sum(axis=-1, keepdims=True)))
    return fftconvolve(divergence[..., None], kernel, mode="valid", axes=(0, 1))


def _damped(flow: Flow, x0: Tensor, removed: list[np.ndarray], corner: np.ndarray, spacing: float) -> np.ndarray:
    states = [x0]
    for step, grid in enumerate(removed):
        x = states[-1]
        cells = ((to_array(x) - corner) / spacing).T[::-1]
        part = np.stack([map_coordinates(grid[..., axis], cells, order=1, mode="nearest") for axis in (0, 1)], axis=1)
        states.append(x + (flow(step / STEPS, x) - x.new_tensor(part)) / STEPS)
    return to_array(torch.stack(states))


def _projected(flow: Flow, x0: Tensor, alpha: float) -> np.ndarray:
    """The real integration loop, which keeps no path: a step's first call of the velocity is at its own state."""
    states: dict[int, Tensor] = {}

    def watched(t: Tensor, x: Tensor, *labels: Labels) -> Tensor:
        states.setdefault(round(float(t[0]) * STEPS), x[: len(x0)].detach().clone())
        return flow.velocity(t, x, *labels)

    x1 = integrate(watched, x0, Euler(STEPS), Project(alpha), flow.seed, labels=flow.labels_of(range(len(x0)))).x1
    return to_array(torch.stack([*states.values(), x1]))
