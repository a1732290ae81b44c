"""The source draws of `dsrf.kernels`, in NumPy alone: Philox4x32-10, then Box-Muller."""

import math
from typing import Any

import numpy as np

_MULTIPLIERS = np.array([[0xD2511F53], [0xCD9E8D57]], np.uint64)
_KEY_INCREMENTS = np.array([[0x9E3779B9], [0xBB67AE85]], np.uint32)
_SOURCE_STREAM, _COMPONENT_STREAM = 0, 1
_BLOCKS_IN_CACHE = 8192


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
        component = np.minimum((choice * np.float32(len(means))).astype(np.intp), len(means) - 1)
        noise = means[component] + np.float32(math.sqrt(source["variance"])) * noise
    return noise.reshape(len(rows), *shape)


def philox(counters: np.ndarray, seed: int) -> np.ndarray:
    """The random words of `counters` under the 64-bit key `seed`. Both arrays are uint32 `(4, n)`."""
    key = np.array([[seed & 0xFFFFFFFF], [seed >> 32]], np.uint32)
    words = counters.copy()
    even, odd = words[0::2], words[1::2]
    for _ in range(10):
        products = (even * _MULTIPLIERS)[::-1]
        low = products.astype(np.uint32)
        products >>= np.uint64(32)
        even = products.astype(np.uint32)
        even ^= odd
        even ^= key
        odd = low
        key += _KEY_INCREMENTS
    words[0::2], words[1::2] = even, odd
    return words


def _uniforms(seed: int, rows: range, blocks: int, stream: int) -> np.ndarray:
    """float32 `(4, len(rows) * blocks)`, strictly inside (0, 1)."""
    counters = np.zeros((4, len(rows), blocks), np.uint32)
    counters[0] = np.arange(blocks)
    counters[1] = np.arange(rows.start, rows.stop)[:, None]
    counters[3] = stream << 24
    bits = philox(counters.reshape(4, -1), seed)
    return ((bits >> 9).astype(np.float32) + np.float32(0.5)) * np.float32(2**-23)


def _box_muller(uniforms: np.ndarray, out: np.ndarray) -> None:
    radius = np.sqrt(np.float32(-2) * np.log(uniforms[0::2]))
    angle = np.float32(2 * math.pi) * uniforms[1::2]
    out.T[0::2] = radius * np.cos(angle)
    out.T[1::2] = radius * np.sin(angle)
