"""The inputs and the space of the user's own network, from the flags and the file of conditions."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from dsrf.data.condition_files import array_names, read_arrays
from dsrf.data.given import split_array_name
from dsrf.errors import InputError
from dsrf.importing.autoencoder import open_autoencoder
from dsrf.importing.free_axes import find_axes, letters_of, place
from dsrf.importing.imported import numbered_classes
from dsrf.importing.options import ImportSettings
from dsrf.models.inputs import Input
from dsrf.models.networks.calling import PLAIN_CALLS, Conventions, named_inputs, parse_call, renamed_call
from dsrf.models.spaces import Latents, Masked, Raw, Space
from dsrf.progress import note, warn
from dsrf.schema.axes import Axes
from dsrf.schema.inputs import CONDITION, LABEL, RESERVED, Values
from dsrf.schema.raw import kept

Inputs = tuple[Input, ...]

_STUDIED_ROWS = 1000
_KEPT_DTYPES = ("bool", "uint8", "int8", "int16", "int32")  # Any other integer becomes int64.


def read_inputs(settings: ImportSettings) -> tuple[str, Space, Inputs]:
    """The call as the model stores it, its space and its inputs."""
    call = _with_label(settings)
    masks = [name for name in (settings.mask, settings.observed and settings.observed[1]) if name]
    names = list(dict.fromkeys([*named_inputs(call), *masks, *(settings.observed or ())]))
    names = [name for name in names if not (name == LABEL and settings.classes)]
    if taken := [name for name in names if name in (*RESERVED, "t", "x")]:
        advice = "For a class, give --classes. Otherwise call" if taken[0] == LABEL else "Call"
        raise InputError(f"An export needs the name '{taken[0]}' for itself. {advice} that input something else.")
    if settings.classes and settings.condition:
        raise InputError("A plain call takes either a class or a condition. Name both in --call, as in x,t,label,view.")
    if names and not settings.given:
        raise InputError(
            f"The network takes {', '.join(names)}. Give --given FILE.npz, with some real rows under those names. "
            "For a class, give --classes N."
        )
    values = {name: _in_network_dtype(name, rows) for name, rows in read_arrays(settings.given or "", names).items()}
    shapes = {name: rows.shape[1:] for name, rows in values.items()}
    dims, axes = find_axes(settings.dims(), settings.input_shapes, shapes, masks)
    for name in masks:
        if not np.isin(values[name], (0, 1)).all() or (name == settings.mask and not values[name].any()):
            raise InputError(f"The mask '{name}' must hold 1 where it is on and 0 elsewhere. Save it so.")
    if (mask := settings.mask) and any(axes[mask]):
        along = np.moveaxis(values[mask], 1 + axes[mask].index(next(filter(None, axes[mask]))), 0)
        if along[0].mean() < 0.01 < along[-1].mean():
            warn(
                f"The mask '{mask}' is 0 at the start of each row. It must be 1 where a row counts, not on its padding."
            )
    raw = tuple(Input(name, _raw(name, values, axes, settings)) for name in names)
    plain = (Input(CONDITION, settings.condition),) if settings.condition else numbered_classes(settings.classes)
    return call, _space(settings, dims, shapes, axes), (*plain, *raw)


def with_conventions(inputs: Inputs, settings: ImportSettings) -> tuple[Inputs, Conventions | None]:
    """`inputs`, of which those that have a null can be hidden, and the conventions if there are any."""
    if settings.one_hot and not settings.classes:
        raise InputError("--one-hot needs the number of classes. Give --classes N.")
    by_name, nulls = {one.name: one for one in inputs}, dict(settings.null)
    if "" in nulls:
        masks = (settings.mask, settings.observed and settings.observed[1])
        meant = [LABEL] if LABEL in by_name else [name for name in by_name if name not in masks]
        nulls = dict.fromkeys(meant or [""], nulls.pop("")) | nulls
    if LABEL in by_name:  # The user may know the class by its name in --call.
        nulls = {
            LABEL if name in named_inputs(settings.call) and name not in by_name else name: value
            for name, value in nulls.items()
        }
    if unknown := [name for name in nulls if name not in by_name]:
        names = ", ".join(by_name) or "none"
        raise InputError(
            f"--null {unknown[0]} is for no input of this network, which has {names}. Check --call and --classes."
        )
    guidance = 1.0 if settings.guidance is None else settings.guidance
    if guidance != 1 and not nulls:
        raise InputError(
            '--guidance needs the value that means "no condition". Give --null VALUE, or --null NAME=VALUE.'
        )
    if guidance == 1:
        settings.refuse("guidance_interval", layout="a network that is not guided")
    if not nulls and not settings.one_hot:
        return inputs, None
    classes = len(getattr(inputs[0].codec, "names", ())) if settings.one_hot or LABEL in nulls else 0
    nulls = {name: _null(by_name[name], value, classes if settings.one_hot else 0) for name, value in nulls.items()}
    hidden = tuple(dataclasses.replace(one, absence="learned") if one.name in nulls else one for one in inputs)
    return hidden, Conventions(classes, settings.one_hot, nulls, guidance, settings.guidance_interval)


def _with_label(settings: ImportSettings) -> str:
    """The call without spaces, in which the one argument that --given lacks is the class."""
    call, names = settings.call.replace(" ", ""), named_inputs(settings.call)
    if not settings.classes or call in PLAIN_CALLS or LABEL in names:
        return call
    held = array_names(settings.given) if settings.given else []
    if len(lacking := [name for name in names if name not in held]) != 1:
        raise InputError(f"--classes needs the class's place in --call {call}. Write label there, or KEYWORD=label.")
    note(f"The argument {lacking[0]} is the class, which dsrf and its exports call label.")
    return renamed_call(parse_call(call), lacking[0], LABEL)


def _in_network_dtype(name: str, rows: np.ndarray) -> np.ndarray:
    """The first rows, which are enough to describe the input."""
    if rows.dtype.kind not in "fiub" or not rows.size:
        raise InputError(
            f"'{name}' is {rows.dtype} of shape {rows.shape}. Save it as the numbers that the network takes."
        )
    dtype = "float32" if rows.dtype.kind == "f" else rows.dtype.name if rows.dtype.name in _KEPT_DTYPES else "int64"
    if dtype != rows.dtype.name:
        note(f"'{name}' is {rows.dtype.name} in the file, and the network and its export take it as {dtype}.")
    return rows[:_STUDIED_ROWS].astype(dtype)


def _raw(name: str, values: Values, axes: dict[str, Axes], settings: ImportSettings) -> Raw:
    rows, (known, seen) = values[name], settings.observed or (None, None)
    shares_axis = settings.mask and name != settings.mask and set(axes[name]) & set(axes[settings.mask]) - {None}
    masks = tuple(mask for mask, applies in ((settings.mask, shares_axis), (seen, name == known)) if mask and applies)
    some = rows[np.broadcast_to(kept(values, axes, name, masks), rows.shape)].astype(np.float64)
    some = some[finite] if (finite := np.isfinite(some)).any() else np.zeros(1)
    summary = (some.min(), some.max()), some.mean(), some.std(), bool((some == some.round()).all())
    return Raw(rows.shape[1:], rows.dtype.name, axes[name], (1,) * (rows.ndim - 1), masks, *summary)


def _space(settings: ImportSettings, dims: tuple[int, ...], shapes: dict[str, Any], axes: dict[str, Axes]) -> Space:
    letters, (known, seen) = letters_of(settings.dims()), settings.observed or (None, None)
    if settings.autoencoder:
        settings.refuse("mask", "observed", layout="a network that draws an autoencoder's latents")
        if any(letters) or len(dims) != 3:
            raise InputError("With --autoencoder, give --shape the latents' C,H,W in numbers, such as 4,32,32.")
        return Latents.decoded_by(open_autoencoder(settings.autoencoder, settings.range), dims)
    if not (any(letters) or settings.mask or seen):
        return settings.space()
    if known and (shapes[known], axes[known]) != (dims, letters):
        raise InputError(
            f"--observed takes the known values and then their mask, and '{known}' has shape {shapes[known]}, "
            f"where a sample has {dims}. Save them in the sample's shape, with any value where they are not known."
        )
    mask, observed = (
        place(name, shapes[name], axes[name], dims, letters, flag) if name else None
        for name, flag in ((settings.mask, "--mask"), (seen, "--observed"))
    )
    return Masked.of(dims, letters, mask, observed, known)


def _null(one: Input, value: float | str, one_hot: int) -> Any:
    """A number, or a file's array as lists. It must broadcast to a row of the input at any length."""
    if isinstance(value, str) and not (source := split_array_name(value)).path.is_file():
        raise InputError(f"--null {one.name}={value} is neither a number nor a file. Give one, such as 0 or null.npy.")
    null = np.asarray(source.as_stored() if isinstance(value, str) else value)
    schema, shape = one.schema(), (one_hot,) if one.name == LABEL and one_hot else one.codec.shape
    null = null[0] if null.ndim == len(shape) + 1 and len(null) == 1 else null
    fixed = [1 if letter else size for size, letter in zip(shape, schema.axes or [None] * len(shape), strict=True)]
    is_whole = schema.dtype != "float32" and not schema.is_image and not (one.name == LABEL and one_hot)
    fits = null.ndim <= len(shape) and all(
        size in (1, own) for size, own in zip(null.shape[::-1], fixed[::-1], strict=False)
    )
    if null.dtype.kind not in "fiub" or not fits or not np.isfinite(null).all() or (is_whole and (null % 1).any()):
        raise InputError(
            f"--null for '{one.name}' is {Path(value).name if isinstance(value, str) else value}, which does not fit "
            f"{'integers' if is_whole else 'numbers'} of shape {tuple(fixed)}. Give one number, or such an array."
        )
    return null.astype(np.int64 if is_whole else np.float64).tolist()
