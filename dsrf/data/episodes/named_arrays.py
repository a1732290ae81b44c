"""Episodes in a file of named arrays: back to back beside `episode_ends`, or each in a group as robomimic has them."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from dsrf.data.episodes.recording import Field, Recording
from dsrf.data.files import Location
from dsrf.data.mapping import Stored
from dsrf.data.paging import blocks_of
from dsrf.data.readers.named_arrays import list_arrays
from dsrf.errors import InputError

ENDS = "episode_ends"

_IN_GROUP = re.compile(r"(?P<group>(?:data/)?demo_(?P<number>\d+))/(?P<field>.+)")


def read(source: Location) -> Recording | None:
    form, arrays = list_arrays(source)
    fields = {name: Field(one.shape, one.dtype, partial(_blocks, [one])) for name, one in arrays.items()}
    return back_to_back(str(source.path), form, fields) or _in_groups(str(source.path), arrays)


def back_to_back(origin: str, form: str, arrays: dict[str, Field]) -> Recording | None:
    """The episodes of `arrays`, if one of them is `episode_ends`."""
    if (key := next((name for name in arrays if name.rpartition("/")[2] == ENDS), None)) is None:
        return None
    ends = np.concatenate(list(arrays[key].blocks())) if any(arrays[key].shape[:1]) else np.empty(0)
    ends = ends[:, 0] if ends.shape[1:] == (1,) else ends
    is_whole = ends.ndim == 1 and ends.dtype.kind in "iuf" and len(ends) and (ends == ends.round()).all()
    if not is_whole or (np.diff(ends.astype(np.int64), prepend=0) < 0).any() or not ends[-1]:
        raise InputError(
            f"{key} in {origin} is {ends.dtype} of shape {arrays[key].shape}, and no list of rising whole numbers. "
            "Save the row after each episode's last, such as np.cumsum(lengths)."
        )
    fields = {name: field for name, field in arrays.items() if name != key and field.shape}
    return Recording(origin, form, ends.astype(np.int64), fields)


def _in_groups(origin: str, arrays: dict[str, Stored]) -> Recording | None:
    groups: dict[str, dict[str, Stored]] = defaultdict(dict)
    for match in sorted(filter(None, map(_IN_GROUP.fullmatch, arrays)), key=lambda match: int(match["number"])):
        groups[match["group"]][match["field"]] = arrays[match[0]]
    if not groups:
        return None
    lengths = [group.get("actions", next(iter(group.values()))).shape[0] for group in groups.values()]
    fields = {}
    for name, first in {name: one for group in reversed(groups.values()) for name, one in group.items()}.items():
        blocks = partial(_checked_blocks, origin, groups, lengths, name, first.shape[1:])
        fields[name] = Field((sum(lengths), *first.shape[1:]), first.dtype, blocks)
    return Recording(origin, "robomimic", np.cumsum(lengths), fields)


def _checked_blocks(
    origin: str, groups: dict[str, dict[str, Stored]], lengths: list[int], name: str, shape: tuple[int, ...]
) -> Iterator[np.ndarray]:
    for (title, group), length in zip(groups.items(), lengths, strict=True):
        if name not in group:
            raise InputError(f"{title} in {origin} lacks the field {name}. Add it, or remove that episode.")
        if group[name].shape != (length, *shape):
            raise InputError(
                f"{title}/{name} in {origin} has shape {group[name].shape}, but that episode has {length:,} steps of "
                f"shape {shape}. Save each field with one row for each step."
            )
    return _blocks([group[name] for group in groups.values() if group[name].shape[0]])


def _blocks(parts: Sequence[Stored]) -> Iterator[np.ndarray]:
    for part in parts:
        yield from blocks_of(part.map())
