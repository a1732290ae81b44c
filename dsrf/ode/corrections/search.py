"""The paper's correction in high dimensions (its Algorithm 1)."""

import dataclasses
from collections.abc import Iterator
from typing import Annotated, Literal, Self

import pydantic
import torch
from torch import Tensor

from dsrf import kernels
from dsrf.devices import has_bf16
from dsrf.errors import InputError
from dsrf.ode.corrections.base import BaseCorrection, Corrected, DueRows
from dsrf.ode.divergence import axes, quadratic_forms
from dsrf.ode.field import Field
from dsrf.settings import Fraction, NonNegative, settings, tag

# Together they number a probe in the 24 bits that its counter has for that.
_Few = Annotated[int, pydantic.Field(ge=1, lt=2**12)]


@settings
class Search(BaseCorrection):
    """Step from whichever has the least divergence: the state itself, or one of some random neighbours.

    The divergence is Hutchinson's estimate divided by the row's size d. Where d <= probes it is exact, at no more cost.
    """

    delta: NonNegative = 0.05
    """The standard deviation of each coordinate's perturbation."""
    candidates: _Few = 8
    """The neighbours that are drawn around the state."""
    probes: _Few = 8
    """The Rademacher probes of each estimate; each costs a backward pass."""
    shared_probes: bool = False
    """Give a row's candidates the same probes, so that the estimates' noise cancels in the ranking."""
    t_stop: Fraction = 0.5
    """Steps that start before this time are corrected."""
    budget: NonNegative = 0.0
    """A row whose own |divergence| / d is within this skips the search."""
    objective: Literal["abs", "convergent", "signed"] = "abs"
    """What the winner has least of: |div|, max(0, -div) or div."""
    precision: Literal["auto", "fp32", "bf16"] = "auto"
    """Of the ranking alone, never of the step. "auto" is bf16 for images on hardware that has it."""
    name: Literal["search"] = tag("search")

    def resolve(self, device: torch.device, shape: tuple[int, ...]) -> Self:
        if self.precision == "auto":
            return dataclasses.replace(self, precision="bf16" if len(shape) == 3 and has_bf16(device) else "fp32")
        if self.precision == "bf16" and not has_bf16(device):
            raise InputError(
                f"The search's precision is bf16, but this {device.type} device would have to emulate it, which is "
                "many times slower than fp32. Set the precision to auto or fp32."
            )
        return self

    def apply(self, field: Field, due: DueRows) -> Corrected:
        n, d = due.x.shape
        probes = min(self.probes, d)
        states = kernels.candidates(due.seed, due.rows, due.steps, due.x, self.candidates, self.delta)
        velocities = torch.empty_like(states)
        samples = states.new_full((len(states), n, probes), torch.nan)  # What stays unmeasured cannot win.
        places = torch.arange(len(states) * n, device=states.device).view(len(states), n)

        def measure(wanted: Tensor) -> None:
            def work(part: slice) -> None:
                at = (wanted[part] // n, wanted[part] % n)
                velocities[at], samples[at] = self._estimate(field, due, states[at], *at)

            field.in_chunks(len(wanted), work)

        passes: Tensor | int
        if self.budget:
            measure(places[0])
            searching = ~(samples[0].mean(dim=1).abs() <= self.budget)
            measure(places[1:, searching].flatten())
            passes = (1 + self.candidates * searching) * (1 + probes)
        else:
            measure(places.flatten())
            passes = len(states) * (1 + probes)

        x, v = torch.empty_like(due.x), torch.empty_like(due.x)
        kernels.select(x, v, states, velocities, samples, kernels.SearchObjective[self.objective.upper()])
        if self.precision == "bf16":
            return Corrected(x, field(due.t, x, due.index), passes + 1)
        return Corrected(x, v, passes)

    def _estimate(self, field: Field, due: DueRows, x: Tensor, candidate: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        """The velocity at some candidates, and samples `(len(x), probes)` whose mean estimates div / d."""
        exact = field.size <= self.probes
        probes = axes(x) if exact else self._probes(field, due, candidate, row)
        v, forms = quadratic_forms(field, due.t[row], x, due.index[row], probes, bf16=self.precision == "bf16")
        return v, forms if exact else forms / field.size

    def _probes(self, field: Field, due: DueRows, candidate: Tensor, row: Tensor) -> Iterator[Tensor]:
        first = 0 if self.shared_probes else candidate * self.probes
        rows, steps = due.rows[row], due.steps[row]
        for probe in range(self.probes):
            yield kernels.signs(due.seed, rows, field.size, kernels.Stream.PROBE, steps, first + probe)
