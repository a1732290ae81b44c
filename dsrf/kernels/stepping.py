"""Runge-Kutta steps over t in [0, 1], with one time and one step size for each row.

States and slopes are `(n, d)`; `t` and `h` are `(n,)` in the states' dtype; counts and phases are int64 `(n,)`.
Each kernel writes to its leading arguments. The step control is that of SciPy's `solve_ivp` (Hairer, Norsett and
Wanner, Solving Ordinary Differential Equations I, section II.4).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from dsrf.kernels.codes import Phase
from dsrf.kernels.dispatch import Kernel

SAFETY, MIN_FACTOR, MAX_FACTOR = 0.9, 0.2, 10.0


@Kernel
def combine(
    out: Tensor, times: Tensor, x: Tensor, t: Tensor, h: Tensor, slopes: Tensor, weights: Sequence[float], node: float
) -> None:
    """out = x + h * sum_i weights[i] * slopes[i], at times = t + node * h. With one weight this is Euler's update."""
    out.copy_(x + h[:, None] * _weighted(slopes, weights))
    times.copy_(t + node * h)


@Kernel
def tick(x: Tensor, t: Tensor, steps: Tensor, phase: Tensor, proposal: Tensor, total: int, corrected: int) -> None:
    """Take `proposal` as one of `total` equal steps, of which the first `corrected` are due a correction."""
    x.copy_(proposal)
    steps += 1
    t.copy_(steps.to(t.dtype) / total)
    phase.fill_(Phase.RUNNING)
    phase.masked_fill_(steps < corrected, Phase.DUE)
    phase.masked_fill_(steps >= total, Phase.DONE)
    phase.masked_fill_(~x.isfinite().all(dim=1), Phase.FAILED)


@Kernel
def trial_step(h: Tensor, x: Tensor, slope: Tensor, rtol: float, atol: float) -> None:
    """The length of an Euler step from t = 0 that moves the state by about 1%."""
    scale = atol + rtol * x.abs()
    size, speed = _rms(x / scale), _rms(slope / scale)
    guess = 0.01 * size / speed
    h.copy_(guess.clamp(max=1).where((size >= 1e-5) & (speed >= 1e-5) & (guess > 0), 1e-6))


@Kernel
def first_step(h: Tensor, x: Tensor, slope: Tensor, trial: Tensor, rtol: float, atol: float, order: int) -> None:
    """Turn the trial step `h` into the first step, given the slope `trial` at its end. The error is O(h^order)."""
    scale = atol + rtol * x.abs()
    speed, acceleration = _rms(slope / scale), _rms((trial - slope) / scale) / h
    change = acceleration.where(acceleration > speed, speed)
    guess = (1e-3 * h).clamp(min=1e-6).where(change <= 1e-15, _inverse_root(100 * change, order))
    h.copy_(torch.minimum(100 * h, guess).clamp(max=1))


@Kernel
def control(
    x: Tensor,
    slope: Tensor,
    t: Tensor,
    h: Tensor,
    steps: Tensor,
    attempts: Tensor,
    phase: Tensor,
    proposal: Tensor,
    slopes: Tensor,
    error_weights: Sequence[float],
    rtol: float,
    atol: float,
    order: int,
    t_stop: float,
    max_attempts: int,
) -> None:
    """Accept or reject each row's `proposal`, and size its next step. The last of `slopes` is the proposal's (FSAL).

    A proposal that is not finite is rejected, since a shorter step may stay clear of the trouble. A row fails when
    it starts from a state or slope that is not finite, when its step is too short to move `t`, or at `max_attempts`.
    """
    scale = atol + rtol * torch.fmax(x.abs(), proposal.abs())
    error = _rms(h[:, None] * _weighted(slopes, error_weights) / scale + 0 * proposal)
    sound = (x.isfinite() & slope.isfinite()).all(dim=1)
    accepted = sound & (error < 1)
    factor = (SAFETY * _inverse_root(error, order)).clamp(MIN_FACTOR, MAX_FACTOR)
    wanted = h * factor.where(phase != Phase.REJECTED, factor.clamp(max=1))

    x.copy_(proposal.where(accepted[:, None], x))
    slope.copy_(slopes[-1].where(accepted[:, None], slope))
    t.copy_((t + h).where(accepted, t))
    steps += accepted
    attempts += 1

    limits = torch.finfo(t.dtype)
    shortest = (10 * limits.eps * t).clamp(min=limits.tiny)
    h.copy_((t + torch.maximum(wanted, shortest)).clamp(max=1) - t)
    phase.fill_(Phase.RUNNING)
    phase.masked_fill_(t < t_stop, Phase.DUE)
    phase.masked_fill_(~accepted, Phase.REJECTED)
    phase.masked_fill_((attempts >= max_attempts) | ~accepted & (~sound | (wanted < shortest)), Phase.FAILED)
    phase.masked_fill_(t >= 1, Phase.DONE)


@Kernel
def partition(order: Tensor, counts: Tensor, phase: Tensor) -> None:
    """The stable `order` `(n,)` that sorts rows by phase, and the `counts` `(len(Phase),)` of each phase."""
    order.copy_(phase.argsort(stable=True))
    counts.copy_((phase == torch.arange(len(counts), device=phase.device)[:, None]).sum(dim=1))


@Kernel
def regroup(
    x1: Tensor,
    record: Tensor,
    states: Tensor,
    clock: Tensor,
    ledger: Tensor,
    old_states: Tensor,
    old_clock: Tensor,
    old_ledger: Tensor,
    order: Tensor,
) -> None:
    """Fill a batch with the first rows in `order` of an old one, and retire the others.

    A batch is `states` (x, slope), `clock` (t, h) and `ledger` (index, steps, attempts, phase), each stacked on axis 0.
    At a retired row's index, `x1` gets its state, or NaN unless it is done; `record` gets (attempts, is done).
    """
    kept, retired = order[: states.shape[1]], order[states.shape[1] :]
    for new, old in ((states, old_states), (clock, old_clock), (ledger, old_ledger)):
        new.copy_(old[:, kept])
    index, _, attempts, phase = old_ledger[:, retired]
    done = phase == Phase.DONE
    x1[index] = old_states[0, retired].where(done[:, None], torch.nan)
    record[:, index] = torch.stack((attempts, done.long()))


def _weighted(slopes: Tensor, weights: Sequence[float]) -> Tensor:
    return sum((weight * slope for weight, slope in zip(weights, slopes, strict=False)), slopes.new_zeros(()))


def _inverse_root(values: Tensor, order: int) -> Tensor:
    return values.nan_to_num(nan=1e30).clamp(1e-30, 1e30) ** (-1 / order)


def _rms(values: Tensor) -> Tensor:
    return values.square().mean(dim=1).sqrt()
