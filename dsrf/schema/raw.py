"""Checking the inputs that an imported network takes as they are, whose lengths may be free."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dsrf.errors import InputError
from dsrf.schema.axes import Axes, lengths_in, spelled
from dsrf.schema.inputs import InputSchema, Values


def checked_raw(given: Any, schema: InputSchema) -> np.ndarray:
    """`given` as rows in the input's dtype. `without_padded_nan` checks that they are finite."""
    wanted = f"Give an array of shape N,{spelled(schema.shape, schema.axes)}".rstrip(",")
    try:
        values = np.asarray(given)
    except ValueError:
        raise InputError(f"The rows of '{schema.name}' differ in shape. {wanted}, padded to one length.") from None
    values = values[None] if values.ndim == len(schema.shape) else values
    sizes = list(zip(values.shape[1:], schema.shape, schema.axes, schema.space["multiples"], strict=False))
    fits = values.ndim == 1 + len(schema.shape) and all(size == own or letter for size, own, letter, _ in sizes)
    if not fits or not values.size or values.dtype.kind not in "fiub":
        raise InputError(f"'{schema.name}' is {values.dtype} of shape {values.shape}. {wanted}.")
    for size, _, letter, multiple in sizes:
        if size % multiple:
            raise InputError(
                f"'{schema.name}' has length {size} on the axis {letter}, and this network takes only multiples of "
                f"{multiple}. Pad each input that has this axis to {size + -size % multiple}."
            )
    with np.errstate(over="ignore", invalid="ignore"):
        cast = values.astype(schema.dtype, copy=False)
    if cast.dtype.kind != "f" and (cast != values).any():
        raise InputError(f"'{schema.name}' holds {values[cast != values][0]}, which is no {schema.dtype}. Correct it.")
    return cast


def without_padded_nan(values: Values, inputs: Sequence[InputSchema]) -> Values:
    """A batch of raw inputs whose lengths agree, with 0 for each NaN or infinity that a mask excludes."""
    axes = {one.name: one.axes for one in inputs}
    lengths_in(values, axes)
    values = dict(values)
    for one in inputs:
        if not (finite := np.isfinite(values[one.name])).all():
            excused = finite | ~kept(values, axes, one.name, one.space["masked_by"])
            if len(bad := np.flatnonzero(~excused.all(axis=tuple(range(1, excused.ndim))))):
                raise InputError(
                    f"Condition {bad[0]} for '{one.name}' (counting from 0) holds NaN or an infinity. Fix or remove it."
                )
            values[one.name] = np.where(finite, values[one.name], 0)
    return values


def kept(values: Values, axes: dict[str, Axes], name: str, masks: Sequence[str]) -> np.ndarray:
    """Where no mask excludes the input `name`. A mask covers it cell by cell if it can, and else along its letters."""
    rows, found = values[name], np.ones((1,) * values[name].ndim, bool)
    for mask in masks:
        on, own = values[mask] != 0, axes[name]
        if axes[mask] != own or any(
            size not in (1, full) for size, full in zip(on.shape[1:], rows.shape[1:], strict=True)
        ):
            shared = [letter for letter in own if letter and letter in axes[mask]]
            on = np.moveaxis(on, [1 + axes[mask].index(letter) for letter in shared], range(1, 1 + len(shared)))
            on = on.any(axis=tuple(range(1 + len(shared), on.ndim)))
            on = on[(slice(None), *(slice(None) if letter in shared else None for letter in own))]
        found = found & on
    return found
