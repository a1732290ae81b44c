"""The distributions that a flow starts from. Row `i` of a draw depends on the seed and on `i` alone."""

import math
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor

from dsrf import kernels
from dsrf.kernels import Stream
from dsrf.models.spaces import AnySpace
from dsrf.settings import Positive, settings, tag


@settings
class Normal:
    """The standard normal distribution."""

    name: Literal["normal"] = tag("normal")

    def draw(self, seed: int, rows: Tensor, shape: tuple[int, ...]) -> Tensor:
        """float32 `(len(rows), *shape)` on the device of `rows`, which holds int64 row numbers."""
        return kernels.normal(seed, rows, math.prod(shape), Stream.SOURCE).view(len(rows), *shape)


@settings
class Mixture:
    """Equally likely isotropic Gaussians, one at each of `means`."""

    means: tuple[tuple[float, ...], ...]
    variance: Positive
    name: Literal["mixture"] = tag("mixture")

    def draw(self, seed: int, rows: Tensor, shape: tuple[int, ...]) -> Tensor:
        choice = kernels.uniform(seed, rows, 1, Stream.COMPONENT)[:, 0]
        component = (choice * len(self.means)).long().clamp(max=len(self.means) - 1)
        means = torch.tensor(self.means, device=rows.device)
        return means[component] + math.sqrt(self.variance) * Normal().draw(seed, rows, shape)


@settings
class Data:
    """The rows of a second dataset, in units of their own. The caller gives them, as it would an input."""

    space: AnySpace
    name: Literal["data"] = tag("data")

    def draw(self, seed: int, rows: Tensor, shape: tuple[int, ...]) -> Tensor:
        """States that are valid and mean nothing, for timing and for checks."""
        return Normal().draw(seed, rows, shape) / 2


Source = Annotated[Normal | Mixture | Data, Field(discriminator="name")]
