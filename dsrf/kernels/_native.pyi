"""The extension. After the context, each kernel takes its twin's arguments."""

from collections.abc import Sequence
from typing import TypeAlias

from torch import Tensor
from typing_extensions import CapsuleType

_Buffer: TypeAlias = Tensor | CapsuleType  # From DLPack
_Context: TypeAlias = tuple[int, int]  # CPU threads, CUDA stream

has_cuda: bool
threaded: bool

def instruction_set() -> str: ...
def fill(
    context: _Context,
    out: _Buffer,
    rows: _Buffer,
    steps: _Buffer,
    draws: _Buffer,
    seed: int,
    stream: int,
    distribution: int,
    /,
) -> None: ...
def perturb(
    context: _Context, out: _Buffer, x: _Buffer, rows: _Buffer, steps: _Buffer, seed: int, stream: int, delta: float, /
) -> None: ...
def select(
    context: _Context, x: _Buffer, v: _Buffer, states: _Buffer, velocities: _Buffer, samples: _Buffer, objective: int, /
) -> None: ...
def combine(
    context: _Context,
    out: _Buffer,
    times: _Buffer,
    x: _Buffer,
    t: _Buffer,
    h: _Buffer,
    slopes: _Buffer,
    weights: Sequence[float],
    node: float,
    /,
) -> None: ...
def tick(
    context: _Context,
    x: _Buffer,
    t: _Buffer,
    steps: _Buffer,
    phase: _Buffer,
    proposal: _Buffer,
    total: int,
    corrected: int,
    /,
) -> None: ...
def trial_step(context: _Context, h: _Buffer, x: _Buffer, slope: _Buffer, rtol: float, atol: float, /) -> None: ...
def first_step(
    context: _Context, h: _Buffer, x: _Buffer, slope: _Buffer, trial: _Buffer, rtol: float, atol: float, order: int, /
) -> None: ...
def control(
    context: _Context,
    x: _Buffer,
    slope: _Buffer,
    t: _Buffer,
    h: _Buffer,
    steps: _Buffer,
    attempts: _Buffer,
    phase: _Buffer,
    proposal: _Buffer,
    slopes: _Buffer,
    error_weights: Sequence[float],
    rtol: float,
    atol: float,
    order: int,
    t_stop: float,
    max_attempts: int,
    /,
) -> None: ...
def partition(context: _Context, order: _Buffer, counts: _Buffer, phase: _Buffer, /) -> None: ...
def regroup(
    context: _Context,
    x1: _Buffer,
    record: _Buffer,
    states: _Buffer,
    clock: _Buffer,
    ledger: _Buffer,
    old_states: _Buffer,
    old_clock: _Buffer,
    old_ledger: _Buffer,
    order: _Buffer,
    /,
) -> None: ...
