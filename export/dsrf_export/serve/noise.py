"""The source draws of `dsrf.kernels`, in NumPy alone: Philox4x32-10, then Box-Muller."""

import math
from typing import Any

import numpy as np

_WORD = 0xFFFFFFFF
_SOURCE_STREAM, _COMPONENT_STREAM = 0, 1
_BLOCKS_IN_CACHE = 8192
_FEW_BLOCKS = 12  # Up to here, Python's integers cost less than a hundred calls into NumPy.


def draw_source(source: dict[str, Any], shape: tuple[int, ...], seed: int, rows: range) -> np.ndarray:
    """float32 `(len(rows), *shape)`. Row `i` depends on the seed and on `i` alone."""
    size = math.prod(shape)
    blocks = math.ceil(size / 4)
    chunk = max(1, _BLOCKS_IN_CACHE // blocks)
    noise = np.empty((len(rows), blocks * 4), np.float32)
    for start in range(0, len(rows), chunk):
        uniforms = _uniforms(seed, rows[start : start + chunk], blocks, _SOURCE_STREAM)
        _box_muller(uniforms, out=noise[start : start + chunk].reshape(-1, 4))
    noise = np.ascontiguousarray(noise[:, :size])
    if source["name"] == "mixture":
        means = np.array(source["means"], np.float32)
        choice = _uniforms(seed, rows, 1, _COMPONENT_STREAM)[0]
        component = np.minimum((choice * len(means)).astype(np.intp), len(means) - 1)
        noise = means[component] + math.sqrt(source["variance"]) * noise
    return noise.reshape(len(rows), *shape)


def spread(noise: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Each row's first draws, moved in order to the values that count, so that padding changes none of them."""
    counted = np.broadcast_to(counted, noise.shape).reshape(len(noise), -1)
    moved = np.take_along_axis(noise.reshape(counted.shape), (counted.cumsum(axis=1) - 1).clip(min=0), axis=1)
    return np.where(counted, moved, 0).reshape(noise.shape)


def philox(a: Any, b: Any, c: Any, d: Any, seed: int) -> tuple[Any, ...]:
    """The four random words of the counter `(a, b, c, d)`: integers, or uint64 arrays that broadcast."""
    low_key, high_key = seed & _WORD, seed >> 32
    for _ in range(10):
        first, second = a * 0xD2511F53, c * 0xCD9E8D57
        a, b, c, d = (second >> 32) ^ b ^ low_key, second & _WORD, (first >> 32) ^ d ^ high_key, first & _WORD
        low_key, high_key = (low_key + 0x9E3779B9) & _WORD, (high_key + 0xBB67AE85) & _WORD
    return a, b, c, d


def _uniforms(seed: int, rows: range, blocks: int, stream: int) -> np.ndarray:
    """float32 `(4, len(rows) * blocks)`, strictly inside (0, 1)."""
    if len(rows) * blocks <= _FEW_BLOCKS:
        words = [philox(block, row, 0, stream << 24, seed) for row in rows for block in range(blocks)]
        bits = np.array(words, np.uint32).T
    else:
        numbers = np.arange(rows.start, rows.stop, dtype=np.uint64)[:, None]
        bits = np.array(philox(np.arange(blocks, dtype=np.uint64), numbers, 0, stream << 24, seed), np.uint32)
    return ((bits.reshape(4, -1) >> 9).astype(np.float32) + 0.5) * 2**-23


def _box_muller(uniforms: np.ndarray, out: np.ndarray) -> None:
    radius = np.sqrt(-2 * np.log(uniforms[0::2]))
    angle = 2 * math.pi * uniforms[1::2]
    out.T[0::2] = radius * np.cos(angle)
    out.T[1::2] = radius * np.sin(angle)
