"""The processor's settings while it trains."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def fast_cpu_steps(one_thread: bool) -> Iterator[None]:
    """Round subnormal numbers to zero: the moments of a dead unit decay into them, and slow Adam tenfold.

    `one_thread` suits a small MLP, whose step is a hundred tiny operations. Threads gain nothing there, and on
    a busy machine waiting for each other makes them several times slower than one.
    """
    threads, flushed = torch.get_num_threads(), _flushes_subnormals()
    # A new thread copies this one's rounding for good, so PyTorch's threads must exist before it changes.
    torch.ones(1 << 16).sum()
    torch.set_flush_denormal(True)
    if one_thread:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_flush_denormal(flushed)
        torch.set_num_threads(threads)


def _flushes_subnormals() -> bool:
    return bool(torch.tensor(torch.finfo(torch.float32).tiny) / 2 == 0)
