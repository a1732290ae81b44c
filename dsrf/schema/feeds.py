"""From a caller's request for samples to the inputs of each row. A model and an export's sampler share this."""

import operator
import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dsrf.errors import InputError
from dsrf.progress import warn_caller
from dsrf.schema.classes import Label, class_numbers
from dsrf.schema.conditions import checked_condition
from dsrf.schema.inputs import LABEL, SOURCE, InputSchema, Values
from dsrf.schema.raw import without_padded_nan

Feed = Callable[[range], Values]
"""Gives the inputs of some rows of samples."""


class _Unstated(int):
    """Tells a seed that was left out from one that was given."""


DEFAULT_SEED: int = _Unstated(0)


class Seeds:
    """The seed of each call. That one left out is 0 is a promise, so a caller who leaves it out again is told, once."""

    def __init__(self, has_effect: bool) -> None:
        self._has_effect, self._unstated = has_effect, 0

    def __call__(self, seed: int | None) -> int:
        if seed is DEFAULT_SEED and self._has_effect:
            self._unstated += 1
            if self._unstated == 2:
                warn_caller(
                    "This call has no seed, so it draws the same noise as the last such call did. "
                    "Pass seed=None for fresh noise each time, or a seed of your own."
                )
        return secrets.randbits(63) if seed is None else int(whole("seed", seed, 0))


def requested_batches(
    inputs: Sequence[InputSchema], count: int, label: Label, given: Any, batch_size: int
) -> Iterator[tuple[range, Values]]:
    """The rows of each batch, with their inputs. A wrong argument raises here, and not at the first batch."""
    count, size = whole("count", count, 1), whole("batch size", batch_size, 1)
    classes = next((one for one in inputs if one.name == LABEL), None)
    if label is not None and classes is None:
        raise InputError("A label was given, but this model has no classes. Leave it out, or train with labels.")
    values = checked_conditions(inputs, given)
    if LABEL in values and label is not None:
        raise InputError("Classes were given twice: among the conditions, and as --label. Leave one of them out.")
    conditions = max(map(len, values.values()), default=1)
    cycle = class_numbers(label, classes) if classes and LABEL not in values else None

    def feed(rows: range) -> Values:
        numbers = np.arange(rows.start, rows.stop)
        fed = {name: found[numbers // count % len(found)] for name, found in values.items()}
        return fed if cycle is None else {LABEL: cycle[numbers % len(cycle)], **fed}

    rows = range(whole("count", count * conditions, 1, below=2**32))  # A row's number is one word of a Philox counter.
    return ((part, feed(part)) for part in (rows[start : start + size] for start in rows[::size]))


def checked_conditions(inputs: Sequence[InputSchema], given: Any) -> Values:
    """The inputs in `given`, each with one row or with the same number as the others."""
    values = _conditions(inputs, given)
    lengths = {name: len(rows) for name, rows in values.items()}
    if len(set(lengths.values()) - {1}) > 1:
        found = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise InputError(f"The conditions differ in length: {found}. Give each one value, or one for every row.")
    return without_padded_nan(values, [one for one in inputs if one.is_raw])


def whole(name: str, value: int, least: int, below: int = 2**63) -> int:
    """`value` as an int, if it is a whole number within these bounds."""
    try:
        number = operator.index(value)
    except TypeError:
        raise InputError(f"The {name} is {value!r}, but it must be a whole number.") from None
    if not least <= number < below:
        limit = f"at least {least}" if number < least else f"below {below:,}"
        raise InputError(f"The {name} is {number}, but it must be {limit}.")
    return number


def _conditions(inputs: Sequence[InputSchema], given: Any) -> Values:
    """`given` holds the inputs by name. A model with one condition also takes that one's values alone."""
    conditions = [one for one in inputs if one.name != LABEL]
    if not conditions:
        if given is not None:
            raise InputError("Conditions were given, but this model takes none. Leave them out, or train with --given.")
        return {}
    wanted = "; ".join(f"{one.name}, " * (len(conditions) > 1) + one.describe() for one in conditions)
    if given is None and [one.name for one in inputs] == [SOURCE]:
        raise InputError(
            f"This model starts from rows of {wanted}. Give a file of them with --source, or in Python pass given=."
        )
    if given is None:
        raise InputError(
            f"This model needs a condition for its samples: {wanted}. "
            "Give a file of them with --given, or in Python pass given=."
        )
    keys = list(given.keys()) if hasattr(given, "keys") else []
    if len(conditions) == 1:
        given, keys = _by_name(given, keys, conditions[0], has_classes=len(inputs) > 1)
    if absent := [one.name for one in conditions if one.name not in keys]:
        raise InputError(f"The conditions lack '{absent[0]}'. Give a dict with each of these under its name: {wanted}.")
    if unknown := [key for key in keys if key not in (one.name for one in inputs)]:
        warn_caller(f"'{unknown[0]}' is ignored, since this model takes {wanted}.")
    values = {one.name: checked_condition(given[one.name], one) for one in conditions}
    if LABEL in keys and len(inputs) > len(conditions):
        values[LABEL] = class_numbers(np.ravel(np.asarray(given[LABEL], object)).tolist(), inputs[0])
    return values


def _by_name(given: Any, keys: list[Any], only: InputSchema, has_classes: bool) -> tuple[Any, list[Any]]:
    """`given` by input, and its keys. A model's only condition may also come bare, by its columns, or as `known_as`."""
    parts = [column.name for column in only.columns] or only.channels
    # A table may have a column that is named as its input is.
    named = [
        key for key in (only.name, only.known_as) if key in keys and (key not in parts or hasattr(given[key], "keys"))
    ]
    if not named and isinstance(given, Mapping) and not parts:
        return given, keys
    # A DataFrame's further columns are the rest of its rows, but a dict's further keys were meant to count.
    used = named[:1] or parts
    others = [key for key in keys if key not in used and (isinstance(given, Mapping) or (has_classes and key == LABEL))]
    found = {key: given[key] for key in others} | {only.name: given[named[0]] if named else given}
    return found, list(found)
