"""The one integration loop."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from dsrf import kernels
from dsrf.devices import without_tf32
from dsrf.errors import InputError
from dsrf.kernels import Phase
from dsrf.ode.active import ActiveRows
from dsrf.ode.controllers import BaseSolver, EqualSteps
from dsrf.ode.corrections.base import BaseCorrection, DueRows
from dsrf.ode.field import Field, Labels, Velocity, tree_map
from dsrf.ode.modes import evaluating
from dsrf.ode.solvers import Euler

C = TypeVar("C", bound=BaseCorrection | None)


@dataclass(frozen=True)
class Solution:
    """Where each row arrived at t = 1, and what that cost. All but `x1` are `(n,)`."""

    x1: Tensor
    """The endpoints have the shape of `x0`, and are NaN in the rows that are not `ok`."""
    nfe: Tensor
    """The solver's evaluations of the velocity."""
    ok: Tensor
    """False where the row stopped being finite or ran out of steps."""
    passes: Tensor
    """All forward and backward passes through the velocity, the correction's included."""


def integrate(
    velocity: Velocity,
    x0: Tensor,
    solver: BaseSolver = Euler(),  # noqa: B008
    correction: BaseCorrection | None = None,
    seed: int = 0,
    *,
    first_row: int = 0,
    labels: Labels | None = None,
    batch_size: int | None = None,
    mask: Tensor | None = None,
) -> Solution:
    """Solve dx/dt = velocity(t, x) from `x0` at t = 0 to t = 1, each row on its own.

    Args:
        velocity: Takes `t` `(batch,)` and `x` `(batch, ...)`, and returns a tensor of x's shape. It must treat rows
            independently and leave its arguments unchanged. A module that it is, or refers to directly, runs in eval
            mode and is handed back as it was.
        x0: float32 or float64 `(n, ...)`. No gradient flows back to it.
        solver: `Euler`, `Midpoint`, `Heun` or `RK45`.
        correction: `Project`, `Search`, `Jitter`, `Scale` or None.
        seed: Keys the correction's random draws.
        first_row: Row i draws as number `first_row + i`, so a job gives the same result however it is split.
        labels: A tensor `(n, ...)`, or a dict of them. If given, the call is `velocity(t, x, labels of those rows)`.
        batch_size: The most rows in flight; by default all. A waiting row takes the place of each that finishes.
        mask: It broadcasts to `x0`, and is False on padding. The state is 0 there, and no error norm, divergence or
            random draw depends on how much of it there is.
    """
    _check_problem(x0, first_row, labels, batch_size)
    if mask is not None and (
        mask.ndim > x0.ndim or any(a not in (1, b) for a, b in zip(mask.shape[::-1], x0.shape[::-1], strict=False))
    ):
        raise InputError(f"The mask has shape {tuple(mask.shape)}, but it must broadcast to x0's {tuple(x0.shape)}.")
    shape = tuple(x0.shape[1:])
    check_pairing(solver, correction, shape)
    correction = resolve_correction(correction, x0.device, shape)
    # TF32's error is far below that of plain fixed steps, but not below a tolerance or the gap between candidates.
    with evaluating(velocity), without_tf32() if solver.adaptive or correction else nullcontext():
        field = Field(velocity, x0, None if labels is None else tree_map(lambda rows: rows.to(x0.device), labels), mask)
        start = field.packing.pack(x0.reshape(len(x0), -1)).view(x0.shape) if field.packing else x0
        return _Solve(field, start, solver, correction, seed, first_row).run(batch_size or max(1, len(x0)))


def check_pairing(solver: BaseSolver, correction: BaseCorrection | None, shape: tuple[int, ...]) -> None:
    """Raise `InputError` unless this solver and this correction can work on rows of `shape`."""
    if not isinstance(solver, BaseSolver):
        raise InputError(f"{solver!r} is not a solver. Pass one such as Euler(steps=20) or RK45().")
    if correction is None:
        return
    if not isinstance(correction, BaseCorrection):
        raise InputError(f"{correction!r} is not a correction. Pass one such as Search(delta=0.05), or None.")
    correction.check(shape)


def resolve_correction(correction: C, device: torch.device, shape: tuple[int, ...]) -> C:
    """The correction as it will run on `device`, with every "auto" decided."""
    return correction if correction is None else correction.resolve(torch.device(device), shape)


class _Solve:
    """One call of `integrate`. The batch stays sorted by phase, so the rows that are due a correction lead it."""

    def __init__(
        self, field: Field, x0: Tensor, solver: BaseSolver, correction: BaseCorrection | None, seed: int, first_row: int
    ) -> None:
        self.field, self.x0, self.correction, self.seed, self.first_row = field, x0, correction, seed, first_row
        self.solver, self.tableau = solver, solver.tableau
        self.t_stop = correction.t_stop if correction else 0.0
        # These have an entry for every row of x0, in flight or not.
        self.x1 = x0.new_empty((len(x0), field.size))
        self.record = x0.new_empty((2, len(x0)), dtype=torch.int64)
        self.extra_passes = self.record.new_zeros(len(x0))
        self.bends: Tensor | None = None

    def run(self, capacity: int) -> Solution:
        if isinstance(self.solver, EqualSteps):
            self._in_lockstep(self.solver, capacity)
        else:
            self._refilling(capacity)
        attempts, ok = self.record.unbind()
        nfe = self.solver.start_evaluations + self.tableau.evaluations * attempts
        x1 = self.field.packing.unpack(self.x1) if self.field.packing else self.x1
        return Solution(x1.view(self.x0.shape), nfe, ok.bool(), nfe + self.extra_passes)

    def _in_lockstep(self, plan: EqualSteps, capacity: int) -> None:
        """Every step is known beforehand, so none waits for the device. A failed row stays in the batch."""
        for start in range(0, len(self.x0), capacity):
            batch = self._admit(range(len(self.x0))[start : start + capacity])
            for step in range(plan.steps):
                self._step(batch, len(batch) if step < plan.corrected(self.t_stop) else 0)
            self._keep(batch, torch.arange(len(batch), device=batch.x.device), 0)

    def _refilling(self, capacity: int) -> None:
        """Rows finish at their own times, and each is replaced by one that waits."""
        waiting = range(len(self.x0))
        batch, due = ActiveRows.blank(0, self.x1), 0
        while batch or waiting:
            room = capacity - len(batch)
            if room and waiting:
                batch += self._admit(waiting[:room])
                waiting = waiting[room:]
            self._step(batch, due)
            batch, due = self._regroup(batch)

    def _step(self, batch: ActiveRows, due: int) -> None:
        bend = self._open_step(batch, due)
        self.solver.settle(self.field, batch, *self.tableau.propose(self.field, batch, bend), self.t_stop)

    def _admit(self, rows: range) -> ActiveRows:
        """These rows of x0, ready for their first step."""
        batch = ActiveRows.blank(len(rows), self.x1)
        batch.x.copy_(self.x0[rows.start : rows.stop].reshape(len(rows), -1))
        torch.arange(rows.start, rows.stop, out=batch.index)
        batch.phase.fill_(Phase.RUNNING)
        self.solver.start(self.field, batch)
        return batch

    def _open_step(self, batch: ActiveRows, due: int) -> Tensor | None:
        """Give every row its first slope, from the correction where one is due. Returns the step's bend, if any."""
        if not self.tableau.fsal and due < len(batch):
            plain = batch[due:] if due else batch
            plain.slope.copy_(self.field(plain.t, plain.x, plain.index))
        if self.bends is not None:
            # A bend lasts until its step is accepted.
            self.bends[batch.index] = self.bends[batch.index].where(batch.phase[:, None] == Phase.REJECTED, 0)
        # A search holds many candidates for each row, so it gets no more rows at once than a pass does.
        group = self.field.chunk
        for start in range(0, due, group):
            self._correct(batch[start : min(start + group, due)])
        return None if self.bends is None else self.bends[batch.index]

    def _correct(self, batch: ActiveRows) -> None:
        assert self.correction
        due = DueRows(batch.t, batch.x, batch.index, self.seed, batch.index + self.first_row, batch.steps)
        corrected = self.correction.apply(self.field, due)
        batch.slope.copy_(corrected.slope)
        batch.x.copy_(corrected.x)
        # Without FSAL, the slope is an evaluation that the solver is charged for already.
        extra = corrected.passes - int(not self.tableau.fsal)
        self.extra_passes[batch.index] += extra * (batch.phase != Phase.FAILED)
        if corrected.bend is not None:
            self.bends = torch.zeros_like(self.x1) if self.bends is None else self.bends
            self.bends[batch.index] = corrected.bend

    def _regroup(self, batch: ActiveRows) -> tuple[ActiveRows, int]:
        """Record the rows that have finished. Returns the others, and how many of them are due a correction."""
        order, counts = torch.empty_like(batch.index), batch.index.new_empty(len(Phase))
        kernels.partition(order, counts, batch.phase)
        due, running, rejected, _, _ = counts.tolist()  # The step's one wait for the device.
        live = due + running + rejected
        if live == len(batch) and due in (0, live):
            return batch, due
        return self._keep(batch, order, live), due

    def _keep(self, batch: ActiveRows, order: Tensor, count: int) -> ActiveRows:
        """The first `count` rows in `order`. The others are recorded as finished."""
        kept = ActiveRows.blank(count, batch.x)
        kernels.regroup(self.x1, self.record, *kept.arrays, *batch.arrays, order)
        return kept


def _check_problem(x0: Tensor, first_row: int, labels: Labels | None, batch_size: int | None) -> None:
    if not isinstance(x0, Tensor):
        raise InputError(f"x0 is a {type(x0).__name__}, but it must be a tensor. Use torch.as_tensor.")
    if x0.dtype not in (torch.float32, torch.float64):
        raise InputError(f"x0 is {x0.dtype}, but a solver's state must be float32 or float64. Pass x0.float().")
    if x0.ndim == 0 or 0 in x0.shape[1:]:
        raise InputError(f"x0 has shape {tuple(x0.shape)}, but it must be (rows, ...) with values in each row.")
    if not 0 <= first_row <= 2**32 - len(x0):
        raise InputError(f"first_row is {first_row}, but row numbers must lie between 0 and 2^32 - 1.")
    for rows in [labels] if isinstance(labels, Tensor) else (labels or {}).values():
        if rows.shape[:1] != x0.shape[:1]:
            raise InputError(f"The labels have shape {tuple(rows.shape)}, but x0 has {len(x0)} rows. Give one a row.")
    if batch_size is not None and batch_size < 1:
        raise InputError(f"The batch size is {batch_size}, but it must be at least 1.")
