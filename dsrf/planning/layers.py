"""Settings as a stack of layers. The last layer that sets a key decides it, and is its origin."""

import dataclasses
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from dsrf.errors import InputError
from dsrf.planning.config import BASE_MODEL, FINISHING, SECTIONS, sections
from dsrf.settings import Record, settings

Changes = Mapping[str, Any]
"""Settings by their dotted keys, such as `{"train.iters": 1000}`. A value may be a table of further keys."""
Key = tuple[str, ...]
Shape = tuple[int, ...]

_CHOICES = (("pairs", "solver"), ("pairs", "correction"))
_VANILLA = {
    "pairs": {"solver": {"name": "euler", "steps": 20}, "correction": None},
    "reflow": {"loss": "l2", "times": "uniform"},
}


@settings
class Layer:
    origin: str
    """Where these settings came from, as the dry run says it."""
    changes: dict[str, Any]
    recipe: str | None = None
    """The only recipe under which the layer counts."""
    switches: bool = True
    """Whether setting a key of a stage that is off, such as `refine.lr`, switches that stage on."""

    def only(self, sections: Collection[str]) -> "Layer":
        changes = {key: value for key, value in self.changes.items() if key.partition(".")[0] in sections}
        return dataclasses.replace(self, changes=changes)

    def assignments(self) -> list[tuple[Key, Any]]:
        """Each single key and its value. A table comes before its keys, so the order of flags never matters."""
        found = [leaf for key in sorted(self.changes) for leaf in leaves(self.changes[key], tuple(key.split(".")))]
        return sorted(found, key=lambda leaf: len(leaf[0]) - _picks(leaf[0]))


def for_recipe(layers: Iterable[Layer], recipe: str, settles_base: bool = True) -> tuple[Layer, ...]:
    """`layers`, to count under `recipe` alone. What they say of the base model outlasts a change of recipe."""
    parts = []
    for layer in layers:
        parts.append(layer.only(BASE_MODEL if settles_base else ()))
        parts.append(dataclasses.replace(layer.only(sections() - BASE_MODEL), recipe=recipe))
    return tuple(part for part in parts if part.changes)


def keys_of(layers: Iterable[Layer]) -> set[str]:
    """The dotted keys that `layers` set, and those of the tables that hold them."""
    keys = (key for layer in layers for key, _ in layer.assignments())
    return {".".join(key[:length]) for key in keys for length in range(1, len(key) + 1)}


def leaves(value: Any, key: Key = ()) -> Iterator[tuple[Key, Any]]:
    """The single values in `value`. The word "none" is None, and a bare word picks a network, solver or correction."""
    value = {"vanilla": _VANILLA} if (key, value) == (("compare",), "vanilla") else value
    if isinstance(value, Mapping) and value:
        yield from (leaf for inner, item in value.items() for leaf in leaves(item, (*key, inner)))
    elif value is None or value == "none":
        yield key[: -1 if _picks(key) else None], None
    else:
        yield (*key, "name") if _is_choice(key) and isinstance(value, str) else key, value


def fold(layers: Iterable[Layer], shape: Shape = ()) -> tuple[Record, dict[Key, str]]:
    """The table of settings that `layers` give for states of `shape`, and the origin of each key."""
    table: Record = {}
    origins: dict[Key, str] = {}
    # A stage or a correction that is off keeps its values, for a later layer that switches it on.
    off, correction = set[str](), None
    for layer in layers:
        assignments = layer.assignments()
        off -= {key[0] for key, _ in assignments if layer.switches}
        for key, value in assignments:
            origins[key] = layer.origin
            if len(key) == 1 and key[0] in FINISHING and value is None:
                off.add(key[0])
                continue
            if key == ("pairs", "correction") and value is None:
                correction = table.get("pairs", {}).get("correction") or correction
            elif key == ("pairs", "correction", "name"):
                value = ("project" if shape == (2,) else "search") if value == "auto" else value
                if correction and not table["pairs"]["correction"]:
                    table["pairs"]["correction"] = correction
            _assign(table, key, value)
    if isinstance(arms := table.get("compare") or {}, dict):
        table["compare"] = {name: arm for name, arm in arms.items() if arm is not None}
    return table | dict.fromkeys(off), origins


def _assign(table: Record, key: Key, value: Any) -> None:
    if len(key) == 1 and key[0] in (*SECTIONS, *FINISHING) and value != {}:
        raise InputError(f"{key[0]} is a table of settings, not {value!r}. Name a key in it: {key[0]}.KEY.")
    for depth, name in enumerate(key[:-1], 1):
        if not isinstance(table.get(name), dict):
            if _is_choice(key[:depth]) and not _picks(key) and key[0] != "compare":
                raise InputError(
                    f"{'.'.join(key)} was given, but {'.'.join(key[:depth])} is none. "
                    f"Choose one first, or leave {key[-1]} out."
                )
            table[name] = {}
        table = table[name]
    if _picks(key) and table.get("name") != value:
        table.clear()  # Another choice has other settings.
    if value != {} or not isinstance(table.get(key[-1]), dict):
        table[key[-1]] = {} if value == {} else value


def _is_choice(key: Key) -> bool:
    return key in (("network",), ("student",)) or key[-2:] in _CHOICES


def _picks(key: Key) -> bool:
    return key[-1:] == ("name",) and _is_choice(key[:-1])
