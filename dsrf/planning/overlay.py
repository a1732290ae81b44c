"""Applying changes to a table of settings."""

from collections.abc import Mapping
from typing import Any

from dsrf.errors import InputError
from dsrf.settings import Record, merge

Changes = Mapping[str, Any]
"""Settings by their dotted keys, such as `{"train.iters": 1000}`."""
Shape = tuple[int, ...]

OPTIONAL_SECTIONS = ("distill", "refine", "compare")
_SECTIONS = ("data", "train", "pairs", "reflow", "distill", "refine", "eval", "tune", "resources")
_CHOICES = (("network",), ("student",), ("pairs", "solver"), ("pairs", "correction"))
_VANILLA = {
    "pairs": {"solver": {"name": "euler", "steps": 20}, "correction": None},
    "reflow": {"loss": "l2", "times": "uniform"},
}


def overlay(table: Record, changes: Mapping[str, Any], shape: Shape) -> Record:
    """`table` with `changes` over it, in the short forms that people write: "none", "auto" and bare names."""
    changes = _nones(changes)
    for key, value in changes.items():
        if key in _SECTIONS and not isinstance(value, dict) and not (key in OPTIONAL_SECTIONS and value is None):
            raise InputError(f"{key} is a table of settings, not {value!r}. Name a key in it: {key}.KEY.")
    for *sections, key in _CHOICES:
        holder, old = changes, table
        for section in sections:
            holder, old = holder.get(section, {}), old.get(section, {})
        if isinstance(holder.get(key), str | dict):
            holder[key] = _choice(".".join([*sections, key]), holder[key], old.get(key), shape)
    arms = changes.pop("compare", {})
    arms = {"vanilla": _VANILLA} if arms == "vanilla" else arms
    merged = merge(table, changes)
    if not isinstance(arms, dict):
        return {**merged, "compare": arms or {}}
    return {
        **merged,
        "compare": {name: arm for name, arm in merge(merged.get("compare", {}), arms).items() if arm is not None},
    }


def nest(key: str, value: Any) -> Record:
    """`{"a": {"b": value}}` for the key "a.b"."""
    section, _, rest = key.partition(".")
    return {section: nest(rest, value) if rest else value}


def _nones(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _nones(item) for key, item in value.items()}
    return None if isinstance(value, str) and value == "none" else value


def _choice(path: str, new: str | Record, old: Record | None, shape: Shape) -> Record | None:
    new = {"name": new} if isinstance(new, str) else new
    if new == {"name": None}:
        return None
    if new.get("name", old and old["name"]) is None:
        key = next((key for key in new if key != "name"), "name")
        raise InputError(f"{path}.{key} was given, but {path} is none. Choose one first, or leave {key} out.")
    if path == "pairs.correction" and new.get("name") == "auto":
        return {**new, "name": "project" if shape == (2,) else "search"}
    return new
