"""The noise schedules of diffusion models, in the flow's time.

A diffusion model is trained on `y = a x1 + s noise`. Dividing by `a + s` gives the flow's state at `t = a / (a + s)`,
so a schedule only has to say what its network is told at each `t`, and how its input is scaled.
"""

import math
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor

from dsrf.settings import Count, Fraction, Positive, added, settings, tag

_MAX_STEPS = 10**6
_COSINE_OFFSET, _COSINE_MAX_BETA = 0.008, 0.999  # From Nichol and Dhariwal, "Improved DDPM".


@settings
class Betas:
    """Numbered steps, each of which replaces a share `beta` of the variance with noise, as in DDPM."""

    curve: Literal["linear", "scaled-linear", "cosine", "sigmoid"] | tuple[Fraction, ...] = "linear"
    """How beta grows over the steps, or each step's beta."""
    steps: Annotated[Count, Field(le=_MAX_STEPS)] = 1000
    """The steps of a named curve."""
    beta_start: Fraction = 1e-4
    """The first beta of a named curve, other than the cosine."""
    beta_end: Fraction = 0.02
    """Its last."""
    zero_terminal_snr: bool = False
    """The signal is shifted and stretched so that the last step is pure noise."""
    step_scale: Positive = 1.0
    """The network is told the step's number times this."""
    name: Literal["betas"] = tag("betas")
    snr_shift: Positive = added(1.0)
    """Each step's signal-to-noise ratio is divided by this."""

    def times(self) -> Tensor:
        """The flow's time at each step, in float64. It falls, since step 0 is nearest the data."""
        a = self.signal()
        return a / (a + (1 - a**2).sqrt())

    def signal(self) -> Tensor:
        """The factor `a` on the data at each step, in float64."""
        kept = (1 - self._betas()).cumprod(0)
        a = (kept / (self.snr_shift + (1 - self.snr_shift) * kept)).sqrt()
        return (a - a[-1]) * a[0] / (a[0] - a[-1]) if self.zero_terminal_snr else a

    def _betas(self) -> Tensor:
        def line(start: float, end: float, count: int = self.steps) -> Tensor:
            return torch.linspace(start, end, count, dtype=torch.float64)

        match self.curve:
            case "linear":
                return line(self.beta_start, self.beta_end)
            case "scaled-linear":
                return line(self.beta_start**0.5, self.beta_end**0.5) ** 2
            case "sigmoid":
                return self.beta_start + (self.beta_end - self.beta_start) * line(-6, 6).sigmoid()
            case "cosine":
                kept = ((line(0, 1, self.steps + 1) + _COSINE_OFFSET) / (1 + _COSINE_OFFSET) * math.pi / 2).cos() ** 2
                return (1 - kept[1:] / kept[:-1]).clamp(max=_COSINE_MAX_BETA)
        return torch.tensor(self.curve, dtype=torch.float64)


@settings
class Sigmas:
    """`y = x1 + sigma noise` for any sigma in a range, as in Karras et al.'s EDM."""

    sigma_min: Positive = 0.002
    """The least noise that the network knows."""
    sigma_max: Positive = 80.0
    """The most."""
    sigma_data: Positive | None = None
    """The data's spread, for a network that leaves EDM's preconditioning to its caller."""
    name: Literal["sigmas"] = tag("sigmas")

    def times(self) -> Tensor:
        """The flow's time at the least noise and at the most."""
        return 1 / (1 + torch.tensor([self.sigma_min, self.sigma_max], dtype=torch.float64))


@settings
class Straight:
    """A flow's own path, for a network that predicts one of its ends in place of the velocity."""

    time_scale: Positive = 1.0
    """The network's time runs between 0 and this."""
    noise_at: Literal[0, 1] = 0
    """The end of that time at which the noise lies."""
    name: Literal["straight"] = tag("straight")

    def times(self) -> Tensor:
        return torch.tensor([1, 0], dtype=torch.float64)


Schedule = Annotated[Betas | Sigmas | Straight, Field(discriminator="name")]
