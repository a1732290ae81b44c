"""Free axes and masks. A model and an export's sampler share this, so it serves arrays and tensors alike."""

from collections.abc import Mapping, Sequence
from typing import Any

from dsrf.errors import InputError

Axes = tuple[str | None, ...]
"""For each axis of a row: its letter if its length is free, and otherwise None."""
Lengths = Mapping[str, int]
"""A length for each letter."""
Placed = tuple[str, tuple[int, ...]]
"""The name of a mask, and for each of its axes the state's axis that it lines up with."""


def resized(shape: Sequence[int], axes: Sequence[str | None], lengths: Lengths) -> tuple[int, ...]:
    return tuple(
        lengths.get(letter or "", size) for size, letter in zip(shape, axes or [None] * len(shape), strict=True)
    )


def spelled(shape: Sequence[int], axes: Sequence[str | None] = ()) -> str:
    """As `--shape` takes it, such as `80,T`."""
    return ",".join(letter or str(size) for size, letter in zip(shape, axes or [None] * len(shape), strict=True))


def lengths_in(values: Mapping[str, Any], axes: Mapping[str, Sequence[str | None]]) -> dict[str, int]:
    """The length of each letter in a batch of inputs, whose `axes` come by name."""
    found: dict[str, tuple[int, str]] = {}
    for name, letters in axes.items():
        for letter, size in zip(letters, values[name].shape[1:], strict=False):
            if letter and (first := found.setdefault(letter, (size, name)))[0] != size:
                raise InputError(
                    f"The axis {letter} has length {first[0]} in '{first[1]}', and {size} in '{name}'. "
                    "Pad the inputs to the same length."
                )
    return {letter: size for letter, (size, _) in found.items()}


def lined_up(values: Mapping[str, Any], mask: Placed, rank: int) -> Any:
    """Where a mask is on, with axes that broadcast to a batch of states of `rank` axes each."""
    name, places = mask
    return (values[name] != 0)[(slice(None), *(slice(None) if axis in places else None for axis in range(rank)))]


def counted(values: Mapping[str, Any], mask: Placed | None, observed: Placed | None, rank: int) -> Any:
    """Where the state is generated: inside `mask` and not `observed`. None stands for everywhere."""
    inside = lined_up(values, mask, rank) if mask else None
    if not observed:
        return inside
    missing = ~lined_up(values, observed, rank)
    return missing if inside is None else inside & missing
