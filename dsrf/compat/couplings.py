"""Release 0.1.0 put the precision that a search had ranked in into a coupling's origin, in place of "auto"."""

from typing import Any

Record = dict[str, Any]


def search_precision(origin: Record) -> str | None:
    return (origin.get("correction") or {}).get("precision")


def as_requested(origin: Record, shards_name_precision: bool) -> Record:
    """`origin` as settings that any machine can follow. Later releases record the precision in each shard."""
    return _with_precision(origin, "auto") if search_precision(origin) and not shards_name_precision else origin


def granted(origin: Record, stored: Record) -> Record:
    """`origin`, where a search's precision "auto" accepts the one that the stored pairs name.

    They keep their origin, since that is part of the identity of each model that was trained on them.
    """
    precision = search_precision(stored)
    return _with_precision(origin, precision) if precision and search_precision(origin) == "auto" else origin


def _with_precision(origin: Record, precision: str) -> Record:
    return {**origin, "correction": {**origin["correction"], "precision": precision}}
