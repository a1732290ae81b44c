"""Stored work is never replaced by work with other settings, unless the user asks."""

from collections.abc import Iterable
from pathlib import Path

from dsrf.errors import InputError


class ConflictError(InputError):
    """Stored work was made with other settings than those now given."""


def refuse_changes(path: Path, changes: Iterable[str], elsewhere: str = "another --run folder") -> None:
    """Raise a `ConflictError` that shows `changes`, if there are any."""
    if lines := "".join(f"  {change}\n" for change in changes):
        raise ConflictError(
            f"{path} was made with other settings:\n{lines}"
            f"Give the same settings to go on, use {elsewhere}, or pass --overwrite to replace it."
        )
