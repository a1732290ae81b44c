"""Settings as nested tables of plain values, the form that they take in TOML, JSON and flags."""

import dataclasses
import difflib
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any, TypeVar, get_args, get_type_hints

import pydantic

from dsrf.errors import InputError

Record = dict[str, Any]
T = TypeVar("T")

_adapter: Callable[[Any], pydantic.TypeAdapter[Any]] = cache(pydantic.TypeAdapter)


def to_table(value: Any) -> Record:
    """The fields of a settings object, as values that JSON can hold."""
    return _adapter(type(value)).dump_python(value, mode="json")


def parse(cls: type[T], table: Mapping[str, Any], origin: str = "the settings") -> T:
    """Build `cls` from a table, or raise one `InputError` that names every wrong key in `origin`."""
    try:
        return _adapter(cls).validate_python(table)
    except pydantic.ValidationError as error:
        problems = dict.fromkeys(_explain(cls, problem) for problem in error.errors())
        raise InputError(f"Cannot use {origin}:\n" + "\n".join(f"  {line}" for line in problems)) from None


def differences(old: Mapping[str, Any], new: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """One line for each key on which two tables disagree."""
    for key in dict.fromkeys([*old, *new]):
        before, after = old.get(key), new.get(key)
        if isinstance(before, Mapping) and isinstance(after, Mapping) and before.get("name") == after.get("name"):
            yield from differences(before, after, f"{prefix}{key}.")
        elif before != after:
            yield f"{prefix}{key}: {_brief(before)} there, {_brief(after)} now"


def settings_classes(annotation: Any) -> list[type]:
    """The settings classes that a field's annotation admits."""
    if isinstance(annotation, type) and dataclasses.is_dataclass(annotation):
        return [annotation]
    return [cls for argument in get_args(annotation) for cls in settings_classes(argument)]


def nearest(word: str, known: list[str]) -> str:
    """A sentence that suggests the known word closest to `word`, or lists them all."""
    if close := difflib.get_close_matches(word, known, n=1):
        return f"Did you mean '{close[0]}'?"
    return f"Choose from: {', '.join(known)}." if known else "It takes none."


def _brief(value: Any) -> Any:
    if isinstance(value, Mapping):
        return value.get("name", value)
    return "none" if value is None else value


def _explain(cls: type, problem: Any) -> str:
    keys: list[str] = []
    owner, candidates = cls, [cls]
    for part in map(str, problem["loc"]):
        # pydantic puts the chosen member's tag into the path; users never type it.
        if chosen := [option for option in candidates if getattr(option, "name", None) == part]:
            candidates = chosen
            continue
        keys.append(part)
        owner = candidates[0] if candidates else owner
        candidates = settings_classes(get_type_hints(owner).get(part))
    path = ".".join(keys)
    match problem["type"]:
        case "unexpected_keyword_argument":
            known = [field.name for field in dataclasses.fields(owner) if field.name != "name"]
            of = f" of '{name}'" if (name := getattr(owner, "name", None)) else ""
            return f"{path} is not a setting{of}. {nearest(keys[-1], known)}"
        case "union_tag_invalid":
            known = [name.strip("'") for name in problem["ctx"]["expected_tags"].split(", ")]
            return f"{path} cannot be '{problem['ctx']['tag']}'. {nearest(problem['ctx']['tag'], known)}"
        case "value_error":
            return f"{path}: {problem['ctx']['error']}" if path else str(problem["ctx"]["error"])
        case "missing":
            return f"{path} is missing."
        case _:
            return f"{path} is {problem['input']!r}, but {problem['msg'].replace('Input', 'it', 1)}."
