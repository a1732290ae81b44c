"""The extension. After the context, each kernel takes its twin's arguments, with tensors as DLPack capsules."""

from collections.abc import Sequence
from typing import TypeAlias

from typing_extensions import CapsuleType as Buffer

_Context: TypeAlias = tuple[int, int]  # CPU threads, CUDA stream

has_cuda: bool
threaded: bool

def instruction_set() -> str: ...
def fill(
    context: _Context, out: Buffer, rows: Buffer, steps: Buffer, draws: Buffer, seed: int, stream: int, law: int, /
) -> None: ...
def perturb(
    context: _Context, out: Buffer, x: Buffer, rows: Buffer, steps: Buffer, seed: int, stream: int, delta: float, /
) -> None: ...
def select(
    context: _Context, x: Buffer, v: Buffer, states: Buffer, velocities: Buffer, samples: Buffer, objective: int, /
) -> None: ...
def combine(
    context: _Context,
    out: Buffer,
    times: Buffer,
    x: Buffer,
    t: Buffer,
    h: Buffer,
    slopes: Buffer,
    weights: Sequence[float],
    node: float,
    /,
) -> None: ...
def tick(
    context: _Context,
    x: Buffer,
    t: Buffer,
    steps: Buffer,
    phase: Buffer,
    proposal: Buffer,
    total: int,
    corrected: int,
    /,
) -> None: ...
def trial_step(context: _Context, h: Buffer, x: Buffer, slope: Buffer, rtol: float, atol: float, /) -> None: ...
def first_step(
    context: _Context, h: Buffer, x: Buffer, slope: Buffer, trial: Buffer, rtol: float, atol: float, order: int, /
) -> None: ...
def control(
    context: _Context,
    x: Buffer,
    slope: Buffer,
    t: Buffer,
    h: Buffer,
    steps: Buffer,
    attempts: Buffer,
    phase: Buffer,
    proposal: Buffer,
    slopes: Buffer,
    error_weights: Sequence[float],
    rtol: float,
    atol: float,
    order: int,
    t_stop: float,
    max_attempts: int,
    /,
) -> None: ...
def partition(context: _Context, order: Buffer, counts: Buffer, phase: Buffer, /) -> None: ...
