"""The divergence of a velocity, tr(dv/dx), by reverse mode: one forward pass, then one backward pass a probe."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext

import torch
from torch import Tensor

from dsrf import kernels
from dsrf.errors import InputError
from dsrf.ode.field import Field, Velocity
from dsrf.ode.modes import evaluating


def exact_divergence(velocity: Velocity, t: Tensor, x: Tensor, labels: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The velocity at `x` `(n, ...)` and its divergence `(n,)`, from one backward pass for each value of a row."""
    with evaluating(velocity):
        v, divergence = trace(Field(velocity, x, labels), *_flat(t, x))
    return v.view(x.shape), divergence


def estimate_divergence(
    velocity: Velocity, t: Tensor, x: Tensor, probes: int, seed: int = 0, labels: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The velocity at `x` `(n, ...)` and Hutchinson's unbiased estimate `(n,)` of its divergence.

    The estimate is the mean of z' J z over `probes` Rademacher vectors z, drawn afresh for each row.
    """
    if probes < 1:
        raise InputError(f"The number of probes is {probes}, but it must be at least 1.")
    with evaluating(velocity):
        field = Field(velocity, x, labels)
        t, flat, index = _flat(t, x)

        def draw(part: slice) -> Iterator[Tensor]:
            return (kernels.signs(seed, index[part], field.size, kernels.Stream.PROBE, draw=i) for i in range(probes))

        v, total = _summed_forms(field, t, flat, index, draw)
    return v.view(x.shape), total / probes


def trace(field: Field, t: Tensor, x: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    """The velocity and the exact divergence at flat states."""
    return _summed_forms(field, t, x, index, lambda part: axes(x[part]))


def axes(x: Tensor) -> Iterator[Tensor]:
    """Each unit vector in turn, in the shape of `x` `(n, d)`. As probes they give the Jacobian's diagonal."""
    for axis in range(x.shape[1]):
        probe = torch.zeros_like(x)
        probe[:, axis] = 1
        yield probe


def quadratic_forms(
    field: Field, t: Tensor, x: Tensor, index: Tensor, probes: Iterable[Tensor], bf16: bool = False
) -> tuple[Tensor, Tensor]:
    """The velocity `(n, d)` at flat states, and z' J z `(n, probes)` for each probe z `(n, d)`.

    Only the gradient of the input is asked for, so autograd skips those of the weights.
    """

    def forward(states: Tensor) -> Tensor:
        with torch.autocast(x.device.type, torch.bfloat16) if bf16 else nullcontext():
            return field(t, states, index).to(x.dtype)

    x = x.detach().requires_grad_()
    try:
        with torch.enable_grad():
            v = forward(x)
    except RuntimeError as error:
        if "Inference tensors" not in str(error):
            raise
        raise InputError(
            "The velocity holds tensors that were made under torch.inference_mode(), so its divergence cannot be "
            "taken. Build or load the model outside that block."
        ) from error
    forms: list[Tensor] = []
    for probe in probes:
        pulled = torch.autograd.grad(v, x, probe, retain_graph=True, allow_unused=True)[0] if v.requires_grad else None
        if pulled is None and not forms:
            _require_constant(v.detach().clone(), forward(x.detach() + 0.1))
        forms.append(x.new_zeros(len(x)) if pulled is None else (pulled * probe).sum(dim=1))
    return v.detach(), torch.stack(forms, dim=1)


def _require_constant(v: Tensor, elsewhere: Tensor) -> None:
    """Autograd finds no path from x to v. That means a divergence of 0 only if v does ignore x."""
    if not torch.allclose(v, elsewhere, equal_nan=True):
        raise InputError(
            "The velocity depends on x, but autograd cannot see how, so its divergence cannot be taken. "
            "Remove no_grad, detach or NumPy from it, or use no correction."
        )


def _summed_forms(
    field: Field, t: Tensor, x: Tensor, index: Tensor, probes: Callable[[slice], Iterable[Tensor]]
) -> tuple[Tensor, Tensor]:
    v, total = torch.empty_like(x), x.new_empty(len(x))

    def measure(part: slice) -> None:
        v[part], forms = quadratic_forms(field, t[part], x[part], index[part], probes(part))
        total[part] = forms.sum(dim=1)

    field.in_chunks(len(x), measure)
    return v, total


def _flat(t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    # Copies, since autograd refuses tensors that the caller made in inference mode.
    flat = x.clone(memory_format=torch.contiguous_format).view(len(x), x.shape[1:].numel())
    return t.expand(len(x)).clone(), flat, torch.arange(len(x), device=x.device)
