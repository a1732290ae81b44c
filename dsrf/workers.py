"""Sharing work among the processes that torchrun starts. In a lone process, each function does the plain thing."""

import atexit
import gc
import importlib
import os
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from itertools import compress
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist

from dsrf.errors import DsrfError

T = TypeVar("T")

# A dead rank closes its sockets and is noticed at once. This bounds the wait for a frozen one,
# and has to outlast the slowest honest wait, a batch of searched pairs from a large network.
_PATIENCE = timedelta(minutes=30)

_GLOO_GROUPS: "WeakKeyDictionary[Any, Any]" = WeakKeyDictionary()  # By the default group that each stands beside.


def join(device: torch.device) -> None:
    """Enter the process group that torchrun described in the environment, if there is one."""
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized():
        backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
        # An optimizer imports this module, whose default arguments would then keep the group alive for good.
        importlib.import_module("torch.distributed.nn")
        dist.init_process_group(backend, timeout=_PATIENCE)
        atexit.register(_leave, device)


def connect(device: torch.device) -> None:
    """Have NCCL take its memory on `device` now. It would otherwise do so in the first exchange of gradients."""
    if device.type == "cuda" and count() > 1:
        with watching_peers():
            dist.all_reduce(torch.zeros(1, device=device))


def _leave(device: torch.device) -> None:
    """End the group's threads. One that frees a tensor while Python shuts down aborts the process."""
    if _joined():
        if device.type == "cuda" and dist.group.WORLD:
            # NCCL's orderly end waits for the peers, which after a lone failure are waiting for this rank.
            # Finished work loses nothing, since every stage ends with an exchange on the CPU.
            dist.group.WORLD.abort()
        dist.destroy_process_group()
        gc.collect()


def count() -> int:
    return dist.get_world_size() if _joined() else 1


def rank() -> int:
    return dist.get_rank() if _joined() else 0


def is_leader() -> bool:
    """Whether this is the one process that writes files and prints."""
    return rank() == 0


def gather(value: T) -> list[T]:
    """Every rank's `value`, in rank order."""
    if count() == 1:
        return [value]
    values: list[Any] = [None] * count()
    with watching_peers():
        dist.all_gather_object(values, value, _cpu_group())
    return values


def total(*numbers: float) -> list[float]:
    """Each number summed over the ranks."""
    if count() == 1:
        return list(numbers)
    sums = torch.tensor(numbers, dtype=torch.float64)
    with watching_peers():
        dist.all_reduce(sums, group=_cpu_group())
    return sums.tolist()


@torch.no_grad()
def copy_from_leader(tensors: list[torch.Tensor]) -> None:
    with watching_peers():
        for tensor in tensors:
            flat = tensor.flatten().clone()
            dist.broadcast(flat.view(torch.uint8), 0)  # Not every backend takes every type.
            tensor.copy_(flat.view(tensor.shape))


@torch.no_grad()
def average_gradients(weights: list[torch.Tensor]) -> None:
    """A rank that has no gradient for a weight counts as 0. A weight that no rank has one for stays without."""
    having = total(*(weight.grad is not None for weight in weights))
    by_type = defaultdict(list)
    for weight in compress(weights, having):
        weight.grad = torch.zeros_like(weight) if weight.grad is None else weight.grad
        by_type[weight.dtype].append(weight.grad)
    for gradients in by_type.values():
        joined = torch.cat([gradient.flatten() for gradient in gradients]).div_(count())
        with watching_peers():
            dist.all_reduce(joined)
        parts = joined.split([gradient.numel() for gradient in gradients])
        torch._foreach_copy_(gradients, [part.view(one.shape) for part, one in zip(parts, gradients, strict=True)])


def on_leader(work: Callable[[], T]) -> T:
    """Do `work` once, on the leader. Every rank gets its result, or its error, however long it takes."""
    if count() == 1:
        return work()
    result: Any = None
    failure = None
    if is_leader():
        try:
            with _heartbeat():
                result = work()
        except DsrfError as error:
            failure = error
    while (outcome := gather((result, failure))[0]) is None:
        pass
    result, failure = outcome
    if failure:
        raise failure
    return result


@contextmanager
def _heartbeat() -> Iterator[None]:
    """Send the waiting ranks None now and then, so that they can tell a busy leader from a frozen one."""
    done = threading.Event()

    def beat() -> None:
        with suppress(DsrfError):  # A lost peer is reported by the exchange that follows the work.
            while not done.wait(_PATIENCE.total_seconds() / 10):
                gather(None)

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def in_turn(work: Callable[[range], T], batches: list[range]) -> Iterator[list[T]]:
    """Deal `batches` out one to a rank, and yield each deal's results in order, on every rank."""
    for first in range(0, len(batches), count()):
        deal = batches[first : first + count()]
        results = gather([work(deal[rank()])] if rank() < len(deal) else [])
        yield [result for own in results for result in own]


def split(rows: range, size: int) -> list[range]:
    """`rows` cut at the multiples of `size`, so that a row's batch does not depend on where work resumed."""
    starts = range(rows.start - rows.start % size, rows.stop, size)
    return [range(max(start, rows.start), min(start + size, rows.stop)) for start in starts] if rows else []


@contextmanager
def watching_peers() -> Iterator[None]:
    """Name the cause when a collective operation fails. gloo reports a lost peer as a bare `RuntimeError`."""
    try:
        yield
    except RuntimeError as error:
        if not isinstance(error, dist.DistError) and "gloo" not in str(error).lower():
            raise
        raise DsrfError(
            f"Worker {rank()} lost contact with another worker, which has died or frozen. "
            f"Run the same command again to resume. ({str(error).splitlines()[0]})"
        ) from error


def _cpu_group() -> "dist.ProcessGroup | None":
    """The group for CPU tensors. None is the default group, which a caller may have made for NCCL alone."""
    if "cpu:" in dist.get_backend_config():
        return None
    if dist.group.WORLD not in _GLOO_GROUPS:
        _GLOO_GROUPS[dist.group.WORLD] = dist.new_group(backend="gloo", timeout=_PATIENCE)
    return _GLOO_GROUPS[dist.group.WORLD]


def _joined() -> bool:
    return dist.is_available() and dist.is_initialized()
