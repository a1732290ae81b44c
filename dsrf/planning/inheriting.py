"""How a run keeps the defaults that it began with.

A command that goes on with a run starts from the run's own settings, not from today's preset. The preset supplies only
what the command lets go of: a setting that an earlier command named and this one does not, or one that another recipe
decides.
"""

import copy
from collections.abc import Iterable, Iterator

from dsrf.planning.overlay import OPTIONAL_SECTIONS
from dsrf.settings import Record

_OF_THE_BASE_MODEL = ("network", "train")


def named_keys(layers: Iterable[Record]) -> set[str]:
    """The dotted keys that `layers` set. A network, a solver, a correction or an arm counts as one."""
    return {key for layer in layers for key in _keys(layer)} - {"named", "recipe", "sized_for"}


def recipe_keys(best: Record) -> set[str]:
    """The keys on which the recipes differ, from a preset's table `best`. The base model's are settled by then."""
    keys = {section if (section := key.partition(".")[0]) in OPTIONAL_SECTIONS else key for key in _keys(best)}
    return {key for key in keys if key.partition(".")[0] not in _OF_THE_BASE_MODEL}


def with_keys(table: Record, source: Record, keys: Iterable[str]) -> Record:
    """`table` with each of `keys` as it is in `source`, or absent as it is there."""
    table = copy.deepcopy(table)
    for key in sorted(keys):
        section, _, inner = key.partition(".")
        wanted = source.get(section)
        if not inner:
            table.pop(key, None)
            table |= {key: copy.deepcopy(wanted)} if key in source else {}
        elif isinstance(wanted, dict) and inner in wanted:
            table[section] = {**(table.get(section) or {}), inner: wanted[inner]}
        elif section in OPTIONAL_SECTIONS and section != "compare" and wanted is None:
            table[section] = None
        elif isinstance(table.get(section), dict):
            table[section].pop(inner, None)
    return table


def _keys(layer: Record) -> Iterator[str]:
    for key, value in layer.items():
        if isinstance(value, dict) and value and key not in ("network", "student"):
            yield from (f"{key}.{inner}" for inner in value)
        else:
            yield key
