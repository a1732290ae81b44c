"""Settings as TOML files: the user's own, and the one that a run folder keeps."""

import os
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from dsrf.errors import InputError
from dsrf.planning.config import Config
from dsrf.planning.plan import Plan
from dsrf.settings import Record, to_table
from dsrf.settings.text import decode_text
from dsrf.store.formats import Format

CONFIG = Format("config", 1)
_LARGEST_FILE = 1 << 20


def read_config_file(path: Path) -> tuple[Record, bool]:
    """A file's settings, and whether they are complete: dsrf writes every setting, and a user only the changes."""
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"Cannot read the settings file {path}: {error.strerror}. Check the path.") from None
    if len(raw) > _LARGEST_FILE:
        raise InputError(f"{path} is larger than 1 MiB, so it is no settings file. Data goes after --data.")
    text = decode_text(raw, str(path))
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. {_syntax_hint(text)}") from None
    if not table:
        raise InputError(f"{path} holds no settings. Add some, or name a preset in its place.")
    complete = "format" in table
    table = CONFIG.check(table, path) if complete else table
    # A relative path means what it meant to the file's author.
    if isinstance(data := table.get("data"), dict) and isinstance(data.get("path"), str):
        data["path"] = existing_path(data["path"], path.parent) or data["path"]
    return table, complete


def existing_path(text: str, folder: Path) -> str | None:
    """The path that `text` names from `folder`, if anything is there. pathlib raises on "~draft" and on long names."""
    path = str(folder / os.path.expanduser(text))  # noqa: PTH111
    return path if os.path.exists(path) else None  # noqa: PTH110


def config_text(plan: Plan, tuned: Config | None = None) -> str:
    """A complete file, from which `dsrf run` repeats the plan. `tuned` holds tuning's choice, which no arm follows."""
    table = to_table(tuned or plan.config)
    for name, arm in table["compare"].items() if tuned else ():
        pairs = to_table(plan.config_for(name).pairs)
        arm["pairs"] = arm.get("pairs", {}) | {key: pairs[key] for key in ("solver", "correction")}
    units = {
        ".".join(key[: 1 if key[0] in ("network", "student") else 2])
        for layer in plan.request
        for key, _ in layer.assignments()
    }
    header = {"named": sorted(units - {"recipe"}), "sized_for": plan.sized_for}
    return tomli_w.dumps(CONFIG.stamp(_spell_none(header | table)))


def _spell_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _spell_none(item) for key, item in value.items()}
    return "none" if value is None else value


def _syntax_hint(text: str) -> str:
    if any(quote in text for quote in "\u201c\u201d\u2018\u2019"):
        return 'Replace its curly quotes with straight ones (").'
    if "\N{NO-BREAK SPACE}" in text:
        return "It has no-break spaces, as text copied from a web page does. Retype the spaces of that line."
    if "```" in text:
        return "Remove the lines of backticks around it."
    if "\\" in text:
        return "Put a Windows path in single quotes, where a backslash is plain."
    return 'Text needs quotes ("euler"), numbers a decimal point (0.05), and true and false lower case.'
