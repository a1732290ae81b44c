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
from dsrf.ode.divergence import axes, linearised_form, quadratic_forms
from dsrf.ode.field import Field
from dsrf.settings import Fraction, NonNegative, added, settings, tag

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
    ranking: Literal["direct", "gradient"] = added("direct")
    """Take the estimate at each candidate, or predict all from its gradient: four passes a probe, and no ReLU."""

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
        states = kernels.candidates(due.seed, due.rows, due.steps, due.x, self.candidates, self.delta)
        # Estimates of div / d, for each candidate, row and probe. What stays unmeasured cannot win.
        samples = states.new_full((*states.shape[:2], min(self.probes, field.size)), torch.nan)
        rank = self._rank_by_gradient if self.ranking == "gradient" else self._rank_directly
        return rank(field, due, states, samples)

    def _rank_directly(self, field: Field, due: DueRows, states: Tensor, samples: Tensor) -> Corrected:
        """Algorithm 1: the estimate is taken at each candidate."""
        count, n, probes = samples.shape
        velocities = torch.empty_like(states)
        places = torch.arange(count * n, device=states.device).view(count, n)

        def measure(wanted: Tensor) -> None:
            self._measure(field, due, states, wanted.flatten(), velocities, samples)

        passes: Tensor | int
        if self.budget:
            measure(places[0])
            searching = self._over_budget(samples[0])
            measure(places[1:, searching])
            passes = (1 + self.candidates * searching) * (1 + probes)
        else:
            measure(places)
            passes = count * (1 + probes)

        x, v = self._select(states, velocities, samples)
        if self._bf16:
            return Corrected(x, field(due.t, x, due.index), passes + 1)
        return Corrected(x, v, passes)

    def _rank_by_gradient(self, field: Field, due: DueRows, states: Tensor, samples: Tensor) -> Corrected:
        """A candidate c is given the estimate q(x) + (c - x) . dq/dx, so the network sees only the winner."""
        _, n, probes = samples.shape
        rows, own_v = torch.arange(n, device=states.device), torch.empty_like(due.x)
        passes: Tensor | int = 4 * probes + 1
        if self.budget:
            self._measure(field, due, states, rows, own_v[None], samples)
            searching = self._over_budget(samples[0])
            rows, passes = rows[searching], (1 + probes) + 4 * probes * searching + 1

        def predict(part: slice) -> None:
            row = rows[part]
            x, moves = due.x[row], states[:, row] - due.x[row]
            for number, probe in enumerate(self._probes(field, due, x, 0, row)):
                own_v[row], form, slope = linearised_form(field, due.t[row], x, due.index[row], probe, self._bf16)
                samples[:, row, number] = self._as_samples(field, form + (moves * slope).sum(dim=2), due.index[row])

        field.in_chunks(len(rows), predict)
        x, _ = self._select(states, states, samples)
        v = field(due.t, x, due.index)
        # Only now can a winner turn out to lie where the velocity is not finite. Its row then stays.
        sound = v.isfinite().all(dim=1, keepdim=True)
        return Corrected(x.where(sound, due.x), v.to(x.dtype).where(sound, own_v), passes)

    def _measure(
        self, field: Field, due: DueRows, states: Tensor, places: Tensor, velocities: Tensor, samples: Tensor
    ) -> None:
        """Fill in the `velocities` and `samples` of some `states`, whose places count rows within candidates."""

        def work(part: slice) -> None:
            candidate, row = at = (places[part] // len(due.x), places[part] % len(due.x))
            x = states[at]
            probes = self._probes(field, due, x, 0 if self.shared_probes else candidate * self.probes, row)
            velocities[at], forms = quadratic_forms(field, due.t[row], x, due.index[row], probes, self._bf16)
            samples[at] = self._as_samples(field, forms, due.index[row, None])

        field.in_chunks(len(places), work)

    def _probes(self, field: Field, due: DueRows, x: Tensor, first: Tensor | int, row: Tensor) -> Iterator[Tensor]:
        """The probes for the states `x` of some rows, numbered from `first`; or the axes, where they are no more."""
        if field.size <= self.probes:
            return axes(x)
        rows, steps, stream = due.rows[row], due.steps[row], kernels.Stream.PROBE
        return (kernels.signs(due.seed, rows, field.size, stream, steps, first + i) for i in range(self.probes))

    def _as_samples(self, field: Field, forms: Tensor, index: Tensor) -> Tensor:
        """Scale z' J z, of the rows `index`, so that its mean over the probes estimates div / d."""
        forms = forms * field.packing.gain[index] if field.packing else forms
        return forms if field.size <= self.probes else forms / field.size

    def _over_budget(self, own_samples: Tensor) -> Tensor:
        return ~(own_samples.mean(dim=1).abs() <= self.budget)

    def _select(self, states: Tensor, velocities: Tensor, samples: Tensor) -> tuple[Tensor, Tensor]:
        x, v = torch.empty_like(states[0]), torch.empty_like(states[0])
        kernels.select(x, v, states, velocities, samples, kernels.SearchObjective[self.objective.upper()])
        return x, v

    @property
    def _bf16(self) -> bool:
        return self.precision == "bf16"
