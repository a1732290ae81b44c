"""Checking the class labels that a caller asks for."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from numbers import Integral

import numpy as np

from dsrf.errors import InputError
from dsrf.progress import warn_caller
from dsrf.schema.inputs import InputSchema

Label = int | str | Sequence[int | str] | None


def class_numbers(label: Label, schema: InputSchema) -> np.ndarray:
    """The int64 numbers of the classes that `label` names or numbers, by default all of them.

    Text is read as a name first, then as a number. The number after the last class means "any class".
    """
    classes = schema.space["names"]
    if label is None:
        return np.arange(len(classes), dtype=np.int64)
    labels = [label] if isinstance(label, str) or not isinstance(label, Iterable) else list(label)
    if not labels:
        raise InputError("The list of labels is empty. Name at least one class, or leave it out to draw them all.")
    numbers = np.array([_class_number(one, classes) for one in labels], np.int64)
    if len(classes) in numbers and schema.absence != "learned":
        remedy = "Leave the label out to draw every class in turn."
        if schema.absence == "never":
            raise InputError(f'This model never learned the label {len(classes)}, "any class". {remedy}')
        warn_caller(
            f'This model was retrained without the label {len(classes)}, "any class", so its samples are poor. {remedy}'
        )
    return numbers


def _class_number(label: object, classes: Sequence[str]) -> int:
    if isinstance(label, str) and label in classes:
        return classes.index(label)
    number = int(label) if isinstance(label, Integral) or (isinstance(label, str) and label.isdecimal()) else -1
    if 0 <= number <= len(classes):
        return number
    names = get_close_matches(str(label), classes) or classes[:10]
    raise InputError(
        f"There is no class '{label}'. Give a name, such as {', '.join(map(_quoted, names))}; a number from 0 to "
        f"{len(classes) - 1}; or {len(classes)} for any class."
    )


def _quoted(name: str) -> str:
    return f'"{name}"' if "," in name else name
