"""From a path and the names of fields to windows."""

import re
from dataclasses import replace

import numpy as np

from dsrf.data.dataset import Dataset, Skipped
from dsrf.data.episodes import lerobot, named_arrays, zarr_store
from dsrf.data.episodes.recording import Recording
from dsrf.data.episodes.steps import camera_shape, read_steps, shrinking_factor
from dsrf.data.episodes.windows import Windows
from dsrf.data.files import Location
from dsrf.data.reading import SKIP_BAD
from dsrf.data.settings import DataSettings
from dsrf.errors import InputError
from dsrf.schema.inputs import RESERVED
from dsrf.schema.rotations import find_quaternions

_PART = re.compile(r"(?P<name>.+)\[(?P<start>-?\d{0,18})(?P<colon>:?)(?P<stop>-?\d{0,18})\]")


def read_recording(source: Location) -> Recording | None:
    """The episodes at `source`, if it holds any."""
    return lerobot.read(source) or zarr_store.read(source) or named_arrays.read(source)


def open_windows(source: Location, settings: DataSettings) -> Windows:
    """Chunks of the target, each given the history of the fields that `settings.given` names."""
    recording = _checked(source, settings)
    assert settings.target is not None
    _, key, chunks = _windows(source, recording, settings.target, "--target", settings)
    if chunks.kind == "frames":
        raise InputError(f"--target names the camera {key}. Name a field of numbers, and give cameras to --given.")
    conditions, parts, is_given = dict[str, Dataset](), {key: chunks}, False
    for text in dict.fromkeys(filter(None, map(str.strip, (settings.given or "").split(",")))):
        name, field, history = _windows(source, recording, text, "--given", settings)
        if name in conditions:
            raise InputError(
                f"--given would make two inputs named '{name}'. Give that field whole, or one slice of it."
            )
        if name in RESERVED:
            raise InputError(f"--given would make an input named '{name}', which an export needs. Rename that field.")
        conditions[name] = parts[field] = history
        are_other_slices = bool(chunks.columns) and set(history.columns).isdisjoint(chunks.columns)
        is_given |= field == key and not are_other_slices
    notes = [text for part in parts.values() for text in part.notes]
    if is_given:
        notes.append(f"{settings.target} is also given, so each chunk starts one step after the newest observation.")
    chunks = replace(chunks, offsets=range(is_given, is_given + (settings.horizon or 1)), conditions=conditions)

    has_window = np.ones(recording.steps, bool)
    has_window[recording.ends[recording.lengths > 0] - 1] = not is_given
    broken = _broken_episodes(recording, parts, settings.skip_bad)
    has_window &= ~np.isin(np.arange(len(recording.ends)), list(broken)).repeat(recording.lengths)
    if not has_window.any():
        raise InputError(
            f"No episode of {recording.origin} has a step to learn from. Give --data longer or whole ones."
        )
    skipped = tuple(Skipped(f"episode {episode}", why) for episode, why in broken.items())
    own = {key: getattr(settings, key) for key in ("target", "given", "history", "horizon", "max_size")}
    chunks = replace(
        chunks, settings=own, notes=tuple(notes), skipped=skipped, _kind="chunks" if conditions else "array"
    )
    return chunks.subset(np.flatnonzero(has_window))


def _checked(source: Location, settings: DataSettings) -> Recording:
    if (recording := read_recording(source)) is None:
        raise InputError(
            f"--history and --horizon cut episodes into windows, and {source.path} marks none. Add an array "
            "episode_ends with the row after each episode's last, or give robomimic's HDF5 or a LeRobot folder."
        )
    if settings.target is None:
        names = ", ".join(map(recording.short_name, recording.fields))
        raise InputError(f"Say which field to generate with --target. {source.path} has: {names}.")
    if settings.size or settings.crop or settings.columns or settings.array:
        raise InputError(
            "--size, --columns, data.crop and data.array do not apply to episodes. Leave them out: data.max_size "
            "shrinks the frames, and a field's name can take some of its values, as in --given 'state[:2]'."
        )
    return recording


def _windows(
    source: Location, recording: Recording, text: str, flag: str, settings: DataSettings
) -> tuple[str, str, Windows]:
    """The name and the key of the field that `text` names, and its histories. `text` may end in a slice."""
    part = None if text in recording.fields else _PART.fullmatch(text)
    key = recording.find(name := part["name"] if part else text, flag)
    field, steps = recording.fields[key], read_steps(source, recording, key, settings)
    rows, shape, frame = steps._rows, field.shape[1:], camera_shape(field, settings)
    numbered = [recording.short_name(key) + "".join(f"[{at}]" for at in place) for place in np.ndindex(shape[:2])]
    joints = np.array([] if len(shape) > 2 or frame else field.names or numbered)
    if part:
        chosen = _slice(part, shape, flag) if len(joints) else slice(0)
        if not (rows := rows[:, chosen] if shape else rows[:, None][:, :0]).size:
            raise InputError(
                f"{flag} asks for {text}, which takes no number from a step of shape {shape}. Change that."
            )
        joints = joints.reshape(shape)[chosen]
    is_whole = field.dtype.kind in "iub"
    windows = Windows(
        rows,
        source.name,
        recording.format,
        columns=tuple(joints.ravel().tolist()),
        notes=steps.notes,
        channels=None if frame else "last" if rows.ndim > 1 else "none",
        provenance=steps.provenance,
        _kind="frames" if frame else "observations",
        _digest=None if part else steps._digest,
        ends=recording.ends,
        offsets=range(1 - (settings.history or 1), 1),
        step_shape=frame or rows.shape[1:],
        step_dtype="uint8" if frame else "int64" if is_whole else "float32",
        shrunk_by=shrinking_factor(frame, settings.max_size) if frame else 1,
    )
    return name, key, _with_quaternions(windows, name) if settings.quaternions and not frame else windows


def _with_quaternions(windows: Windows, name: str) -> Windows:
    starts = find_quaternions(windows.some_steps())
    places = " and ".join(f"{start} to {start + 3}" for start in starts)
    guess = f"Values {places} of {name} are taken for a unit quaternion. --set data.quaternions=false undoes that."
    return replace(windows, quaternions=starts, notes=(*windows.notes, *[guess] * bool(starts)))


def _slice(part: re.Match[str], shape: tuple[int, ...], flag: str) -> slice:
    """`[3]` keeps its axis, as `[3:4]` does."""
    start, stop = (int(part[key]) if part[key].strip("-") else None for key in ("start", "stop"))
    if shape and max(abs(start or 0), abs(stop or 0)) > shape[0]:
        raise InputError(f"{flag} asks for {part[0]}, and a step of that field has shape {shape}. Stay within that.")
    return slice(start, stop if part["colon"] or start is None else start + 1 or None)


def _broken_episodes(recording: Recording, parts: dict[str, Windows], skip_bad: bool) -> dict[int, str]:
    broken: dict[int, str] = {}
    for key, part in parts.items():
        if (steps := part.provenance.dropped) and not skip_bad:
            raise InputError(
                f"{key} in {recording.origin} holds NaN or an infinity at {recording.place(steps[0])}, and at "
                f"{len(steps):,} step(s) in all. Fix them, or leave their episodes out with {SKIP_BAD}."
            )
        episodes = np.searchsorted(recording.ends, steps, side="right").tolist()
        broken |= dict.fromkeys(episodes, f"its {key} holds NaN or an infinity")
    return broken
