"""Filling a coupling's folder, shard by shard, so that a kill costs little."""

import time
from collections.abc import Sequence
from pathlib import Path

from dsrf import workers
from dsrf.errors import DsrfError
from dsrf.interrupts import Interrupted, StopRequest
from dsrf.pairs.maker import PairMaker, Pairs
from dsrf.pairs.recovery import borrow, recover
from dsrf.progress import Task, note, warn
from dsrf.store.couplings import Coupling
from dsrf.store.locks import sole_writer

_SHARD_BYTES = 32 << 20


def write_coupling(
    maker: PairMaker, folder: Path, save_seconds: float, overwrite: bool, others: Sequence[Path] = ()
) -> Coupling:
    """Make the pairs that `folder` still lacks. Ranks work in step; the leader writes.

    Pairs that one of the couplings `others` holds already are copied from there.
    """
    with sole_writer(folder):
        coupling = workers.on_leader(lambda: recover(folder, maker.origin, maker.settings.count, overwrite))
        maker.follow(coupling.origin)
        if not coupling.missing():
            note(f"{folder} is complete already.")
        else:
            if coupling.done:
                note(f"Resuming {folder} with {coupling.done:,} of {coupling.count:,} rows done.")
            coupling = workers.on_leader(lambda: borrow(coupling, others))
            if coupling.missing():
                _fill(coupling, maker, save_seconds)
            coupling = workers.on_leader(lambda: coupling)
    if not coupling.pairs:
        raise DsrfError(
            f"Every row of {folder} turned non-finite or passed the solver's step limit. "
            "Check the model with `dsrf sample --steps 20`, or loosen --rtol and --atol."
        )
    if failed := coupling.done - coupling.pairs:
        warn(f"{failed:,} of {coupling.done:,} rows turned non-finite or passed the step limit, and were left out.")
    return coupling


def _fill(coupling: Coupling, maker: PairMaker, save_seconds: float) -> None:
    shard = _OpenShard(coupling, save_seconds)
    task = Task(f"Pairs {coupling.folder.name}", coupling.count, "pairs", coupling.done)

    def make(rows: range) -> Pairs | None:
        try:
            return maker.make(rows)
        except Interrupted:
            return None

    # A batch can take minutes, so a signal is heeded before each pass of the network.
    with StopRequest() as stop, maker.model.register_forward_pre_hook(lambda *_: stop.check()), task:
        for gap in coupling.missing():
            for deal in workers.in_turn(make, workers.split(gap, maker.rows_per_call)):
                for pairs in deal:
                    if pairs is None:
                        workers.on_leader(shard.close)
                        raise stop.interruption()
                    shard.append(pairs)
                    task.advance(pairs.tally.stop - pairs.tally.start)
                workers.on_leader(shard.close_if_due)
            workers.on_leader(shard.close)


class _OpenShard:
    """The leader's consecutive pairs that are not on disk yet."""

    def __init__(self, coupling: Coupling, save_seconds: float) -> None:
        self._coupling, self._save_seconds = coupling, save_seconds
        self._held: list[Pairs] = []
        self._bytes = 0
        self._opened = time.monotonic()

    def append(self, pairs: Pairs) -> None:
        if workers.is_leader():
            self._held.append(pairs)
            self._bytes += sum(tensor.nbytes for tensor in pairs.tensors.values())

    def close_if_due(self) -> None:
        if self._bytes >= _SHARD_BYTES or time.monotonic() - self._opened >= self._save_seconds:
            self.close()

    def close(self) -> None:
        if self._held:
            joined = Pairs.join(self._held)
            self._coupling.add(joined.tally, joined.tensors)
        self._held, self._bytes, self._opened = [], 0, time.monotonic()
