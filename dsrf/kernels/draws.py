"""Counter-based random draws: a value depends on its key and its counter, never on the batch or the device.

The key is the seed. The counter is (block within the row, row number, step, stream << 24 | draw), 32 bits each.
A block gives 4 uniform or normal values, or 128 signs. `draw` numbers a candidate or a probe.
"""

import math
import operator

import torch
from torch import Tensor

from dsrf.errors import InputError
from dsrf.kernels.codes import Distribution, Stream
from dsrf.kernels.dispatch import Kernel

Index = Tensor | int  # One value for each row, or one for all.
WORD = 0xFFFFFFFF


def uniform(seed: int, rows: Tensor, size: int, stream: Stream, step: Index = 0, draw: Index = 0) -> Tensor:
    """float32 `(len(rows), size)`, strictly inside (0, 1), for the int64 row numbers `rows`."""
    return _draw(Distribution.UNIFORM, seed, rows, size, stream, step, draw)


def normal(seed: int, rows: Tensor, size: int, stream: Stream, step: Index = 0, draw: Index = 0) -> Tensor:
    """float32 `(len(rows), size)`, standard normal, for the int64 row numbers `rows`."""
    return _draw(Distribution.NORMAL, seed, rows, size, stream, step, draw)


def signs(seed: int, rows: Tensor, size: int, stream: Stream, step: Index = 0, draw: Index = 0) -> Tensor:
    """float32 `(len(rows), size)`, each -1 or 1 (Rademacher), for the int64 row numbers `rows`."""
    return _draw(Distribution.SIGN, seed, rows, size, stream, step, draw)


def candidates(seed: int, rows: Tensor, steps: Tensor, x: Tensor, count: int, delta: float) -> Tensor:
    """`(1 + count, n, d)`: the states `x` `(n, d)`, then `count` draws from N(x, delta^2 I)."""
    out = x.new_empty((1 + count, *x.shape))
    perturb(out, x, rows, steps, _key(seed), Stream.CANDIDATE, delta)
    return out


@Kernel
def fill(out: Tensor, rows: Tensor, steps: Tensor, draws: Tensor, seed: int, stream: int, distribution: int) -> None:
    """Fill `out` `(n, size)` with the values of each row's counters."""
    size = out.shape[1]
    blocks = torch.arange(math.ceil(size / (128 if distribution == Distribution.SIGN else 4)), device=out.device)
    words = philox((blocks, rows[:, None], steps[:, None], draws[:, None] | stream << 24), seed)
    if distribution == Distribution.SIGN:
        values = 1 - 2 * (words[..., None] >> torch.arange(32, device=out.device) & 1)
    else:
        values = ((words >> 9).float() + 0.5) / 2**23
    if distribution == Distribution.NORMAL:
        radius, angle = (-2 * values[..., ::2].log()).sqrt(), 2 * math.pi * values[..., 1::2]
        values = torch.stack((radius * angle.cos(), radius * angle.sin()), dim=-1)
    out.copy_(values.flatten(1)[:, :size])


@Kernel
def perturb(out: Tensor, x: Tensor, rows: Tensor, steps: Tensor, seed: int, stream: int, delta: float) -> None:
    """out[0] = x, and out[j] = x + delta * (normal draw j)."""
    out[0] = x
    noise = torch.empty_like(x, dtype=torch.float32)
    for draw in range(1, len(out)):
        fill.twin(noise, rows, steps, torch.full_like(rows, draw), seed, stream, Distribution.NORMAL)
        out[draw] = x + delta * noise.to(x.dtype)


def philox(counter: tuple[Tensor, Tensor, Tensor, Tensor], seed: int) -> Tensor:
    """Philox4x32-10 (Salmon and others, 2011): the four random words `(..., 4)` of each counter.

    Each 32-bit word is held in an int64. The counter's words broadcast against each other.
    """
    a, b, c, d = (word & WORD for word in counter)
    low, high = seed & WORD, seed >> 32
    for _ in range(10):
        # A product may wrap past the sign bit, which leaves its 64 bits as they should be.
        first, second = a * 0xD2511F53, c * 0xCD9E8D57
        a, b, c, d = ((second >> 32) ^ b ^ low) & WORD, second & WORD, ((first >> 32) ^ d ^ high) & WORD, first & WORD
        low, high = (low + 0x9E3779B9) & WORD, (high + 0xBB67AE85) & WORD
    return torch.stack((a, b, c, d), dim=-1)


def _draw(
    distribution: Distribution, seed: int, rows: Tensor, size: int, stream: Stream, step: Index, draw: Index
) -> Tensor:
    out = torch.empty((len(rows), size), dtype=torch.float32, device=rows.device)
    rows = rows.contiguous()
    steps, draws = (i.contiguous() if isinstance(i, Tensor) else torch.full_like(rows, i) for i in (step, draw))
    fill(out, rows, steps, draws, _key(seed), stream, distribution)
    return out


def _key(seed: int) -> int:
    if not 0 <= seed < 2**64:
        raise InputError(f"The seed is {seed}, but it must be a whole number from 0 to 2^64 - 1.")
    return operator.index(seed)
