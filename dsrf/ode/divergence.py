"""The divergence of a velocity, tr(dv/dx), by reverse mode: one forward pass, then one backward pass a probe."""

from collections.abc import Iterable, Iterator
from contextlib import nullcontext

import torch
from torch import Tensor

from dsrf import kernels
from dsrf.devices import without_tf32
from dsrf.errors import InputError
from dsrf.ode.field import Field, Labels, Velocity
from dsrf.ode.modes import evaluating
from dsrf.ode.smoothness import require_smooth

# The step of a central difference, for states whose std is about 1. Any smaller, and bf16's rounding would drown it.
_RADIUS, _BF16_RADIUS = 0.01, 0.05


def exact_divergence(velocity: Velocity, t: Tensor, x: Tensor, labels: Labels | None = None) -> tuple[Tensor, Tensor]:
    """The velocity at `x` `(n, ...)` and its divergence `(n,)`, from one backward pass for each value of a row."""
    return _divergence(velocity, t, x, labels)


def estimate_divergence(
    velocity: Velocity, t: Tensor, x: Tensor, probes: int, seed: int = 0, labels: Labels | None = None
) -> tuple[Tensor, Tensor]:
    """The velocity at `x` `(n, ...)` and Hutchinson's unbiased estimate `(n,)` of its divergence.

    The estimate is the mean of z' J z over `probes` Rademacher vectors z, drawn afresh for each row.
    """
    if probes < 1:
        raise InputError(f"The number of probes is {probes}, but it must be at least 1.")
    return _divergence(velocity, t, x, labels, probes, seed)


def _divergence(
    velocity: Velocity, t: Tensor, x: Tensor, labels: Labels | None, probes: int = 0, seed: int = 0
) -> tuple[Tensor, Tensor]:
    with evaluating(velocity), without_tf32():
        # Copies, since autograd refuses tensors that the caller made in inference mode.
        flat = x.clone(memory_format=torch.contiguous_format).view(len(x), x.shape[1:].numel())
        t, index = t.expand(len(x)).clone(), torch.arange(len(x), device=x.device)
        v, divergence = trace(Field(velocity, x, labels), t, flat, index, probes, seed)
    return v.view(x.shape), divergence


def trace(field: Field, t: Tensor, x: Tensor, index: Tensor, probes: int = 0, seed: int = 0) -> tuple[Tensor, Tensor]:
    """The velocity and the divergence at flat states: exact, or estimated if there are `probes`."""
    v, total = torch.empty_like(x), x.new_empty(len(x))

    def measure(part: slice) -> None:
        drawn = (kernels.signs(seed, index[part], field.size, kernels.Stream.PROBE, draw=i) for i in range(probes))
        v[part], forms = quadratic_forms(field, t[part], x[part], index[part], drawn if probes else axes(x[part]))
        total[part] = forms.sum(dim=1)

    field.in_chunks(len(x), measure)
    return v, total / probes if probes else total


def axes(x: Tensor) -> Iterator[Tensor]:
    """Each unit vector in turn, in the shape of `x` `(n, d)`. As probes they give the Jacobian's diagonal."""
    for axis in range(x.shape[1]):
        probe = torch.zeros_like(x)
        probe[:, axis] = 1
        yield probe


class Jacobian:
    """J = dv/dx at flat states `(n, d)`, held as the graph of one forward pass.

    Only the gradient of the input is asked for, so autograd skips those of the weights.
    """

    def __init__(self, field: Field, t: Tensor, x: Tensor, index: Tensor, bf16: bool = False) -> None:
        def forward(states: Tensor) -> Tensor:
            with torch.autocast(x.device.type, torch.bfloat16) if bf16 else nullcontext():
                return field(t, states, index).to(x.dtype)

        self._forward = forward
        self.x = x.detach().requires_grad_()
        try:
            with torch.enable_grad():
                self.v = forward(self.x)
        except RuntimeError as error:
            if "Inference tensors" not in str(error):
                raise
            raise InputError(
                "The velocity holds tensors that were made under torch.inference_mode(), so its divergence cannot be "
                "taken. Build or load the model outside that block."
            ) from error
        self._is_zero = False

    def pull(self, probe: Tensor) -> Tensor:
        """J' z `(n, d)` for the probe z `(n, d)`, from one backward pass."""
        if self.v.requires_grad:
            (pulled,) = torch.autograd.grad(self.v, self.x, probe, retain_graph=True, allow_unused=True)
            if pulled is not None:
                return pulled
        # Autograd finds no path from x to v. That means a divergence of 0 only if v does ignore x.
        if not self._is_zero:
            if not torch.allclose(self.v.detach().clone(), self._forward(self.x.detach() + 0.1), equal_nan=True):
                raise InputError(
                    "The velocity depends on x, but autograd cannot see how, so its divergence cannot be taken. "
                    "Remove no_grad, detach or NumPy from it, or use no correction."
                )
            self._is_zero = True
        return torch.zeros_like(self.x)


def quadratic_forms(
    field: Field, t: Tensor, x: Tensor, index: Tensor, probes: Iterable[Tensor], bf16: bool = False
) -> tuple[Tensor, Tensor]:
    """The velocity `(n, d)` at flat states, and z' J z `(n, probes)` for each probe z `(n, d)`."""
    jacobian = Jacobian(field, t, x, index, bf16)
    forms = [(jacobian.pull(probe) * probe).sum(dim=1) for probe in probes]
    return jacobian.v.detach(), torch.stack(forms, dim=1)


def linearised_form(
    field: Field, t: Tensor, x: Tensor, index: Tensor, probe: Tensor, bf16: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """The velocity `(n, d)`, q = z' J z `(n,)` and its gradient dq/dx `(n, d)`, each to second order in a radius r.

    Second derivatives commute, so dq/dx is the derivative of J' z along z, and two backward passes at x + r z and
    x - r z give it. Differentiating a backward pass would give the same, but is slower, holds more in memory, and
    fails in fused attention and in any other kernel that has only a first derivative.
    """
    radius = _BF16_RADIUS if bf16 else _RADIUS

    def at(state: Tensor) -> tuple[Tensor, Tensor]:
        jacobian = Jacobian(field, t, state, index, bf16)
        require_smooth(jacobian.v, jacobian.x)
        return jacobian.v.detach(), jacobian.pull(probe)

    (v_ahead, ahead), (v_behind, behind) = at(x + radius * probe), at(x - radius * probe)
    return (v_ahead + v_behind) / 2, ((ahead + behind) * probe).sum(dim=1) / 2, (ahead - behind) / (2 * radius)
