"""One writer at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from dsrf import workers
from dsrf.errors import InputError
from dsrf.store.atomic import explained_write, remove_partial_files


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Hold `folder` for this job's leader. The kernel owns the lock, so it dies with its holder."""
    lock = filelock.FileLock(folder / ".lock")

    def acquire() -> None:
        try:
            with explained_write(folder):
                folder.mkdir(parents=True, exist_ok=True)
                lock.acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(
                f"Another dsrf process is writing {folder}. Wait for it, stop it, or use another --run folder."
            ) from None
        except NotImplementedError:
            raise InputError(
                f"The file system of {folder} has no locks. Mount it with flock support, or use another folder."
            ) from None
        remove_partial_files(folder)

    workers.on_leader(acquire)
    try:
        yield
    finally:
        lock.release()
