"""Settings as stored work records them.

A record leaves out each `added` setting that has the value it had before it existed. So a missing key means "as the
release that wrote this behaved", and work that uses nothing new keeps the record and the checksum that it always had.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

from dsrf.settings.fields import BEFORE
from dsrf.settings.parsing import Record, parse, to_table

T = TypeVar("T")


def to_record(value: Any) -> Record:
    """`to_table` for whatever is compared with stored work, or hashed."""
    return _without_added(value, to_table(value))


def from_record(cls: type[T], record: Mapping[str, Any], origin: str = "the settings") -> T:
    """`parse` for what dsrf itself stored, be it this release or an earlier one."""
    return _as_before(parse(cls, record, origin), record)


def _without_added(value: Any, table: Any) -> Any:
    if isinstance(value, tuple):
        return [_without_added(item, entry) for item, entry in zip(value, table, strict=True)]
    if not dataclasses.is_dataclass(value):
        return table
    return {
        field.name: _without_added(getattr(value, field.name), table[field.name])
        for field in dataclasses.fields(value)
        if BEFORE not in field.metadata or getattr(value, field.name) != field.metadata[BEFORE]
    }


def _as_before(value: Any, record: Any) -> Any:
    if not dataclasses.is_dataclass(value) or isinstance(value, type) or not isinstance(record, Mapping):
        return value
    changes = {}
    for field in dataclasses.fields(value):
        now = getattr(value, field.name)
        before = _as_before(now, record[field.name]) if field.name in record else field.metadata.get(BEFORE, now)
        if before != now:
            changes[field.name] = before
    return dataclasses.replace(value, **changes) if changes else value
