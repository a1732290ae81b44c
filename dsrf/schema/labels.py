"""Which class each row of a conditional model's samples is drawn from."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

from dsrf.errors import InputError
from dsrf.progress import warn

Label = int | str | Sequence[int | str] | None
Lineage = Sequence[Mapping[str, Any]]


def knows_any_class(lineage: Lineage) -> bool:
    """Whether every stage that shaped a conditional model also trained its label "any class"."""
    return all(map(_trains_any_class, lineage))


def _trains_any_class(record: Mapping[str, Any]) -> bool:
    return bool(record.get("pairs", record).get("any_class") or record.get("label_dropout"))


def class_numbers(label: Label, classes: Sequence[str], lineage: Lineage = ()) -> tuple[int, ...]:
    """The classes that rows take in turn: those that `label` names or numbers, by default all of them.

    Text is read as a name first, then as a number. The number `len(classes)` means "any class".
    """
    if label is None:
        return tuple(range(len(classes)))
    if not classes:
        raise InputError("A label was given, but this model has no classes. Leave it out, or train with labels.")
    labels = [label] if isinstance(label, str) or not isinstance(label, Iterable) else list(label)
    if not labels:
        raise InputError("The list of labels is empty. Name at least one class, or leave it out to draw them all.")
    numbers = tuple(_class_number(one, classes) for one in labels)
    if len(classes) in numbers and not knows_any_class(lineage):
        remedy = "Leave the label out to draw every class in turn."
        if not _trains_any_class(lineage[0]):
            raise InputError(f'This model never learned the label {len(classes)}, "any class". {remedy}')
        warn(
            f'This model was retrained without the label {len(classes)}, "any class", so its samples are poor. {remedy}'
        )
    return numbers


def _class_number(label: object, classes: Sequence[str]) -> int:
    if isinstance(label, str) and label in classes:
        return classes.index(label)
    number = int(label) if isinstance(label, Integral) or (isinstance(label, str) and label.isdecimal()) else -1
    if 0 <= number <= len(classes):
        return number
    names = difflib.get_close_matches(str(label), classes) or classes[:10]
    raise InputError(
        f"There is no class '{label}'. Give a name, such as {', '.join(names)}; a number from 0 to "
        f"{len(classes) - 1}; or {len(classes)} for any class."
    )
