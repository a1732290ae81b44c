"""Settings as TOML files: the presets, the user's own, and the one that a run folder keeps."""

import tomllib
from importlib.resources import files
from pathlib import Path
from typing import Any

import tomli_w

from dsrf.errors import InputError
from dsrf.planning.overlay import overlay
from dsrf.planning.schema import Config
from dsrf.settings import Record, from_record, merge, to_table
from dsrf.settings.parsing import nearest
from dsrf.settings.text import decode_text
from dsrf.store.formats import Format

CONFIG = Format("config", 1)
_LARGEST_FILE = 1 << 20
_PRESETS = files("dsrf.planning") / "presets"


def preset_names() -> list[str]:
    names = (entry.name.removesuffix(".toml") for entry in _PRESETS.iterdir() if entry.name.endswith(".toml"))
    return sorted(name for name in names if not name.startswith("_"))


def read_preset(name: str) -> Record:
    if name not in preset_names():
        hint = nearest(str(name), preset_names())
        raise InputError(f"'{name}' is neither a preset nor a settings file. {hint} Data goes after --data.")
    return _read_extended(name)


def _read_extended(name: str) -> Record:
    table = tomllib.loads((_PRESETS / f"{name}.toml").read_text(encoding="utf-8"))
    return merge(_read_extended(table.pop("extends")), table) if "extends" in table else table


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
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. {_syntax_hint(text)}") from None
    if not table:
        raise InputError(f"{path} holds no settings. Add some, or name a preset in its place.")
    complete = "format" in table
    table = CONFIG.check(table, path) if complete else table
    # A relative path means what it meant to the file's author.
    if isinstance(data := table.get("data"), dict) and isinstance(data.get("path"), str):
        beside = path.parent / Path(data["path"]).expanduser()
        data["path"] = str(beside) if beside.exists() else data["path"]
    return table, complete


def complete_config(table: Record, path: str | Path) -> Config:
    """The settings of a complete file, which an earlier release may have written."""
    return from_record(Config, overlay({}, table, ()), str(path))


def config_text(config: Config) -> str:
    return tomli_w.dumps(CONFIG.stamp(_spell_none(to_table(config))))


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
