"""A file, a folder or an archive, seen alike as a list of named files."""

import gzip
import hashlib
import lzma
import os
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, cast

from dsrf.data.dataset import Skipped
from dsrf.data.limits import check_expansion, in_units
from dsrf.errors import InputError
from dsrf.store.atomic import DISK_FULL, explained_write
from dsrf.store.cache import cache_folder

SYSTEM_FILE = "a hidden or system file"

_SYSTEM_NAMES = {"__macosx", "thumbs.db", "ehthumbs.db", "desktop.ini", "@eadir", "$recycle.bin", "icon\r", "dsrf-run"}
_GZIP = b"\x1f\x8b\x08"
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_HEAD = 16
# zipfile raises RuntimeError for a password or an unknown compression, and ValueError for a bad offset or name.
_READ_ERRORS = (
    OSError, EOFError, RuntimeError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError,
)  # fmt: skip


@dataclass(slots=True)
class File:
    name: str
    """The path below the folder or inside the archive, with forward slashes."""
    size: int
    member: zipfile.ZipInfo | None = None
    head: bytes | None = None

    @property
    def base(self) -> str:
        return self.name.rpartition("/")[2]

    @property
    def folder(self) -> str:
        return self.name.rpartition("/")[0]


@contextmanager
def explained_read(origin: object, *errors: type[Exception]) -> Iterator[None]:
    """Turn a failure to read or unpack `origin` into an error that says what to do. `errors` are a library's own."""
    try:
        yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"Cannot read {origin}: permission denied. Make it readable, or move it away.") from None
    except _READ_ERRORS + errors as error:
        if isinstance(error, OSError) and error.errno in DISK_FULL:
            raise
        raise InputError(f"{origin} is cut off or damaged ({error}). Copy or download it again.") from None


def scratch_file() -> IO[bytes]:
    """A file in the cache that has no name, so that even a killed process leaves nothing behind."""
    with explained_write(cache_folder()):
        cache_folder().mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryFile(dir=cache_folder())


def is_archive(path: Path) -> bool:
    return _starts(path, _ZIP) or _is_tar(path)


class Location(ExitStack):
    """The files at `path`. Names in an archive are only ever labels: nothing is unpacked under them."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.name = path.resolve().name if path.name in ("", "..") else path.name
        self.skipped: list[Skipped] = []
        self.neighbours: list[Path] = []
        """Paths outside `path` that shaped the result, by their content or their absence."""
        self._is_folder = path.is_dir()
        self._archive: zipfile.ZipFile | None = None

    @cached_property
    def files(self) -> list[File]:
        """The files in name order, without system files."""
        with explained_read(self.path):
            if self._is_folder:
                found = [File(name, status.st_size) for name, status in _walk(self.path, self.skipped)]
            elif is_archive(self.path):
                found = self._members()
            else:
                found = [File(self.path.name, self.path.stat().st_size)]
        return sorted(found, key=lambda file: file.name.split("/"))

    def origin(self, file: File) -> str:
        """How messages name `file`."""
        return f"{file.name} in {self.path}" if file.member else str(self.location(file))

    @contextmanager
    def open(self, file: File) -> Iterator[IO[bytes]]:
        """The content of `file`, gunzipped if need be. Several threads may read at once."""
        with explained_read(self.origin(file)), self._open_raw(file) as stream:
            packed = stream.read(len(_GZIP)) == _GZIP
            stream.seek(0)
            yield cast(IO[bytes], gzip.GzipFile(fileobj=stream)) if packed else stream

    def head(self, file: File) -> bytes:
        """The first bytes of the content, by which readers know their own."""
        if file.head is None:
            with self.open(file) as stream:
                file.head = stream.read(_HEAD)
        return file.head

    def read(self, file: File, limit: int, remedy: str) -> bytes:
        """The whole content, which may take up to `limit` bytes."""
        content = bytearray()
        with self.open(file) as stream:
            while max(file.size, len(content)) <= limit and (piece := stream.read(2**20)):
                content += piece
        if max(file.size, len(content)) > limit:
            raise InputError(f"{self.origin(file)} is larger than the limit of {in_units(limit)}. {remedy}")
        return bytes(content)

    def plain_path(self, file: File) -> Path | None:
        """Where `file` lies on disk, unless it is packed."""
        return None if file.member or _starts(self.location(file), _GZIP) else self.location(file)

    def neighbour(self, paths: Iterable[Path]) -> "Location | None":
        """The first file among `paths`, which lie outside `path`. It stays open as long as this location does."""
        for path in paths:
            self.neighbours.append(path)
            if path.is_file():
                return self.enter_context(Location(path))
        return None

    def stamp(self) -> str:
        """A hash that changes when any file is added, removed, renamed or written. It reads no content."""
        digest = hashlib.sha256()
        left_out: list[Skipped] = []
        with explained_read(self.path):
            if self.path.exists():
                for name, status in _walk(self.path, left_out) if self._is_folder else [("", self.path.stat())]:
                    # The change time catches a copy that keeps the size and the modification time.
                    digest.update(ascii((name, status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode())
        digest.update(ascii(left_out).encode())
        return digest.hexdigest()

    def location(self, file: File) -> Path:
        return self.path / file.name if self._is_folder else self.path

    def _open_raw(self, file: File) -> IO[bytes]:
        return self._archive.open(file.member) if self._archive and file.member else self.location(file).open("rb")

    def _members(self) -> list[File]:
        packed: Path | IO[bytes] = self.path
        if not _starts(self.path, _ZIP):
            packed = _repack_tar(self.path, self.enter_context(scratch_file()), self.skipped)
        self._archive = self.enter_context(zipfile.ZipFile(packed))
        members = [member for member in self._archive.infolist() if not member.filename.endswith(("/", "\\"))]
        check_expansion(self.path, self.path.stat().st_size, sum(member.file_size for member in members))
        files = []
        for member in members:
            parts = [part for part in member.filename.replace("\\", "/").split("/") if part not in ("", ".", "..")]
            if any(map(_is_system, parts)):
                self.skipped.append(Skipped("/".join(parts), SYSTEM_FILE))
            else:
                files.append(File("/".join(parts), member.file_size, member))
        return files


def _starts(path: Path, magic: bytes | tuple[bytes, ...]) -> bool:
    with explained_read(path), path.open("rb") as stream:
        return stream.read(_HEAD).startswith(magic)


def _is_tar(path: Path) -> bool:
    with explained_read(path), (gzip.open if _starts(path, _GZIP) else open)(path, "rb") as stream:
        return stream.read(263)[257:] in (b"ustar\0", b"ustar ")


def _is_system(name: str) -> bool:
    return name.startswith((".", "~$")) or name.lower() in _SYSTEM_NAMES


def _walk(
    folder: Path, skipped: list[Skipped], prefix: str = "", above: tuple[Path, ...] = ()
) -> Iterator[tuple[str, os.stat_result]]:
    above = (*above, folder.resolve())
    with explained_read(folder):
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    for entry in entries:
        name = prefix + entry.name
        if _is_system(entry.name):
            skipped.append(Skipped(name, SYSTEM_FILE))
        elif entry.is_file():
            yield name, entry.stat()
        elif not entry.is_dir():
            skipped.append(Skipped(name, "a broken link or a special file"))
        elif (target := Path(entry).resolve()) in above:
            skipped.append(Skipped(name, "a link to a folder above it"))
        elif target != cache_folder().resolve():
            yield from _walk(Path(entry), skipped, f"{name}/", above)


def _repack_tar(path: Path, scratch: IO[bytes], skipped: list[Skipped]) -> IO[bytes]:
    """Copy a tar archive, which can be read only from front to back, into a zip, which can be read in any order."""
    packed, expanded = path.stat().st_size, 0
    with (gzip.open if _starts(path, _GZIP) else open)(path, "rb") as stream, zipfile.ZipFile(scratch, "w") as copy:
        with tarfile.open(fileobj=stream, mode="r:") as archive:
            for member in archive:
                expanded += tarfile.BLOCKSIZE + member.size
                check_expansion(path, packed, expanded)
                if member.isfile() and (content := archive.extractfile(member)):
                    with copy.open(member.name.encode(errors="replace").decode(), "w", force_zip64=True) as target:
                        shutil.copyfileobj(content, target)
                elif not member.isdir():
                    skipped.append(Skipped(member.name, "a link or a special file"))
        # tarfile takes a cut between two members for the end, and gzip checks its sum only at the last byte.
        if not stream.read(2**24):
            raise EOFError("the archive has no end mark")
    return scratch
