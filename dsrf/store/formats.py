"""The formats that dsrf stores, and the version stamp that each file carries."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dsrf.errors import InputError
from dsrf.settings import Record
from dsrf.store.atomic import write_bytes


class DamagedFileError(InputError):
    """A stored file is missing, cut off or altered. Callers that can remake it catch this."""

    def __init__(self, path: Path, reason: str, remedy: str = "Restore it from a copy, or make it again.") -> None:
        super().__init__(path, reason, remedy)  # These arguments rebuild the error on another rank.
        self.path, self.reason, self.remedy = path, reason, remedy

    @property
    def finding(self) -> str:
        return f"{self.path} is damaged: {self.reason}."

    def __str__(self) -> str:
        return f"{self.finding} {self.remedy}"


@contextmanager
def reading_entries(path: Path) -> Iterator[None]:
    """For code that takes a stored record apart, and expects it to be as dsrf wrote it."""
    try:
        yield
    except (AttributeError, LookupError, TypeError) as error:
        raise DamagedFileError(path, f"an entry is missing or wrong ({error})") from None


@dataclass(frozen=True)
class Format:
    kind: str
    version: int

    def stamp(self, content: Record) -> Record:
        return {"format": f"dsrf-{self.kind}", "version": self.version, **content}

    def check(self, content: Any, path: Path) -> Record:
        """`content` without its stamp, once the stamp shows that this release can read it."""
        if not isinstance(content, dict) or content.get("format") != f"dsrf-{self.kind}":
            raise InputError(f"{path} is not a dsrf {self.kind}. `dsrf info {path}` says what it is.")
        if not isinstance(content.get("version"), int):
            raise DamagedFileError(path, "it has no format version")
        if content["version"] > self.version:
            raise InputError(
                f"{path} has {self.kind} format version {content['version']}, and this dsrf reads up to "
                f"version {self.version}. Upgrade dsrf."
            )
        return {key: value for key, value in content.items() if key not in ("format", "version")}

    def write_json(self, path: Path, content: Record) -> None:
        write_bytes(path, json.dumps(self.stamp(content), indent=1).encode() + b"\n")

    def read_json(self, path: Path) -> Record:
        try:
            content = json.loads(path.read_bytes())
        except FileNotFoundError:
            raise DamagedFileError(path, "it is missing") from None
        except (ValueError, RecursionError):
            raise DamagedFileError(path, "it is not valid JSON") from None
        return self.check(content, path)
