"""Writes that either finish or leave the old file alone."""

import errno
import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dsrf.errors import DsrfError, InputError

DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PARTIAL = ".partial"


@contextmanager
def explained_write(path: Path) -> Iterator[None]:
    """Turn the operating system's refusal to write `path` into an error that says what to do."""
    try:
        yield
    except OSError as error:
        if error.errno in DISK_FULL:
            raise DsrfError(
                f"The disk is full: {path} could not be written ({error.strerror}). Finished work is safe. "
                "Free some space, then run the same command again."
            ) from error
        if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EISDIR, errno.EEXIST):
            raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error
        raise


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside `path`. On success it is synced and renamed to `path`; otherwise removed."""
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}{_PARTIAL}")
    with explained_write(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            _sync(temporary, os.O_RDWR)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
        if os.name == "posix":  # The rename survives a power cut only once its folder is synced.
            _sync(path.parent, os.O_RDONLY)


@contextmanager
def replacing_output(path: Path) -> Iterator[Path]:
    """`replacing`, for a large file that no lock guards. What a killed writer left of it goes first."""
    with explained_write(path):
        remove_partial_files(path.parent, glob.escape(path.name))
    with replacing(path) as temporary:
        yield temporary


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def remove_partial_files(folder: Path, name: str = "*") -> None:
    """Delete what killed writers left of the files `name` in `folder`. The caller holds the lock on them."""
    for leftover in folder.glob(f".{name}.{'?' * 8}{_PARTIAL}"):  # `tempfile` also draws eight characters.
        shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink(missing_ok=True)


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
