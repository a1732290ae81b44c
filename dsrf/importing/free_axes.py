"""Which axes of the inputs are the state's free ones, and how a mask lines up with the state."""

from collections.abc import Mapping, Sequence

from dsrf.errors import InputError
from dsrf.importing.options import Dims
from dsrf.progress import note
from dsrf.schema.axes import Axes, Placed, spelled

Shapes = Mapping[str, tuple[int, ...]]
"""The shape of one row of each input."""


def letters_of(dims: Dims) -> Axes:
    return tuple(size if isinstance(size, str) else None for size in dims)


def find_axes(
    state: Dims, stated: Mapping[str, Dims], shapes: Shapes, masks: Sequence[str]
) -> tuple[tuple[int, ...], dict[str, Axes]]:
    """The state's shape in these conditions, and the letters of each input: those `stated`, or else those found."""
    lengths: dict[str, int] = {}
    for name, dims in stated.items():
        if name not in shapes:
            raise InputError(f"--shape names '{name}', and the inputs are {', '.join(shapes) or 'none'}. Check --call.")
        if (own := _match(dims, shapes[name], lengths)) is None:
            raise InputError(
                f"--shape {name}={_text(dims)} does not fit a row of '{name}', which has shape {shapes[name]}"
                f"{''.join(f', while {letter} is {size} elsewhere' for letter, size in lengths.items())}. Correct it."
            )
        lengths |= own
    others = {name: shape for name, shape in shapes.items() if name not in stated}
    for letter in filter(None, letters_of(state)):
        lengths[letter] = lengths.get(letter) or _length(letter, state, others, masks)
    if short := [letter for letter, size in lengths.items() if size < 2]:
        raise InputError(f"The free axis {short[0]} has length 1 in the conditions. Give longer rows, or pad them.")
    free = {letter: lengths[letter] for letter in letters_of(state) if letter}
    axes = {name: letters_of(dims) for name, dims in stated.items()}
    axes |= {name: _shared(name, shape, state, free, name in masks) for name, shape in others.items()}
    if shared := [f"{name}={spelled(shapes[name], axes[name])}" for name in others if any(axes[name])]:
        note(f"By their sizes, these share the sample's free axes: {', '.join(shared)}. --shape can say otherwise.")
    return tuple(lengths[size] if isinstance(size, str) else size for size in state), axes


def place(name: str, shape: tuple[int, ...], axes: Axes, state: tuple[int, ...], letters: Axes, flag: str) -> Placed:
    """A mask broadcasts to the state, or else each of its axes is a free one of the state."""
    places = tuple(range(len(state) - len(shape), len(state)))
    if len(shape) <= len(state) and all(
        (size, letter) in ((1, None), (state[at], letters[at]))
        for size, letter, at in zip(shape, axes, places, strict=True)
    ):
        return name, places
    places = tuple(letters.index(letter) for letter in axes if letter and letter in letters)
    if len(places) == len(shape) and list(places) == sorted(set(places)):
        return name, places
    raise InputError(
        f"{flag} names '{name}', of shape {spelled(shape, axes)}, which neither broadcasts to the sample's "
        f"{spelled(state, letters)} nor has its letters. Check --shape, or save the mask with axes of size 1."
    )


def _match(dims: Dims, shape: tuple[int, ...], known: Mapping[str, int]) -> dict[str, int] | None:
    """The letters' lengths, if `dims` can be `shape`."""
    lengths = dict(known)
    fits = len(dims) == len(shape) and all(
        (lengths.setdefault(wanted, size) if isinstance(wanted, str) else wanted) == size
        for wanted, size in zip(dims, shape, strict=True)
    )
    return lengths if fits else None


def _length(letter: str, state: Dims, shapes: Shapes, masks: Sequence[str]) -> int:
    """A mask shows it best, and otherwise an input that is shaped like the state."""
    is_only = sum(map(bool, letters_of(state))) == 1
    from_end = state.index(letter) - len(state)
    for shape in (shapes[name] for name in masks if name in shapes):
        if len(long := [size for size in shape if size > 1]) == 1 and is_only:
            return long[0]
        if len(shape) >= -from_end and shape[from_end] > 1:
            return shape[from_end]
    found = {own[letter] for shape in shapes.values() if (own := _match(state, shape, {}))}
    if len(found) == 1:
        return found.pop()
    rows = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
    raise InputError(
        f"The length {letter} must come from an input, and dsrf cannot tell which{f' of {rows}' * bool(rows)}. "
        f"Say so with --shape NAME=...,{letter} for an input in --call and --given, or give a number in its place."
    )


def _shared(name: str, shape: tuple[int, ...], state: Dims, free: Mapping[str, int], is_mask: bool) -> Axes:
    choices = [[letter for letter, length in free.items() if length == size] for size in shape]
    axes = tuple(letters[0] if letters else None for letters in choices)
    if sum(map(len, choices)) == len(set(axes) - {None}):
        return axes
    last = state[len(state) - len(shape) :]
    if (
        is_mask
        and len(shape) <= len(state)
        and all(size in (1, free.get(str(own), own)) for size, own in zip(shape, last, strict=True))
    ):
        return tuple(letter if size > 1 else None for size, letter in zip(shape, letters_of(last), strict=True))
    example = _text(state) if _match(state, shape, free) else spelled(shape, [*[None] * (len(shape) - 1), axes[-1]])
    raise InputError(
        f"A row of '{name}' has shape {shape}, so its sizes do not show which of its axes are the sample's free ones. "
        f"Say so, as in --shape {name}={example}."
    )


def _text(dims: Dims) -> str:
    return ",".join(map(str, dims))
