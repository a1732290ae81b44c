"""From an array in a file, of any type and layout, to finished rows."""

from collections.abc import Callable, Iterator

import numpy as np

from dsrf.data.dataset import Provenance, Skipped
from dsrf.data.images.arrays import UnlikePicturesError, read_as_pictures
from dsrf.data.limits import check_row_size
from dsrf.data.paging import BLOCK_BYTES, blocks_of, copy_rows, kept_blocks
from dsrf.data.pixels import AS_ARRAY, NoPixelsError
from dsrf.data.profiles import Profile, profile_of
from dsrf.data.reading import SKIP_BAD, Reading, given_places, pick_columns
from dsrf.data.settings import DataSettings
from dsrf.errors import InputError
from dsrf.schema.channels import channels_first, guess_channels

_SMALL_BYTES = 16 * 2**20  # A file this small is copied, so that saving over it cannot disturb a run.
_STUDIED_ROWS = 256
MAX_COLUMNS = 2**13  # Longer rows are signals, and a dense layer across them would fill the memory.
_NAMED = 3
_AS_PLAIN = "--set data.typed=false"


def read_array(
    reading: Reading, array: np.ndarray, labels: np.ndarray | None, settings: DataSettings, origin: str
) -> Reading:
    """Fill `reading` with points from a 1-D or 2-D array, and else with images if they can be, or with arrays."""
    if array.dtype.kind not in "fiub" or array.ndim < 1:
        raise InputError(f"{origin} holds {array.dtype} of shape {array.shape}. Save real numbers, one row a sample.")
    if labels is not None and len(labels) != len(array):
        raise InputError(f"{origin} has {len(array):,} rows but {len(labels):,} labels. Fix or remove the labels.")
    rows = array.reshape(len(array), -1) if array.ndim == 1 else array
    is_points = _holds_points(rows, settings, origin)
    if settings.given and not is_points:
        raise InputError(f"--given names columns, and {origin} holds no points. Name another array, or a second file.")
    chosen = pick_columns(settings.columns, (), rows.shape[1], origin) if is_points else []
    good = _finite_rows(rows, chosen or slice(None), settings, origin, reading)
    if is_points:
        read = {at: f"column {at + 1}" for at in chosen or range(rows.shape[1])} if settings.given else {}
        reading.given_columns = given_places(settings.given, read, origin)
        ready = _numbers(reading, rows, good, chosen, settings, origin)
    elif settings.kind == "array":
        ready = _arrays(reading, rows, good, settings, origin, "")
    elif rows.ndim == 2 and not settings.kind:
        why = ", since they are too long for points (--set data.kind=points reads them so)"
        ready = _arrays(reading, rows, good, settings, origin, why)
    else:
        try:
            ready = read_as_pictures(reading, rows, good, settings, origin)
        except UnlikePicturesError as error:
            why = f", since {error} (--set data.kind=images reads them as pictures)"
            ready = _arrays(reading, rows, good, settings, origin, why)
        except NoPixelsError as error:
            if settings.wants_images or array.dtype == np.uint8:
                raise InputError(f"{error} To read it as it is, give {AS_ARRAY}.") from None
            why = ", since they cannot be pixels (data.kind=images says why)"
            ready = _arrays(reading, rows, good, settings, origin, why)
    reading.count = int(good.sum())
    if labels is not None:
        reading.label(labels[good])
    if ready is not None and good.all() and ready.flags.c_contiguous and getattr(array, "filename", None):
        reading.in_place = ready if ready.nbytes > _SMALL_BYTES else np.array(ready)
    return reading


def _holds_points(rows: np.ndarray, settings: DataSettings, origin: str) -> bool:
    if settings.kind == "points" and rows.ndim > 2:
        raise InputError(f"data.kind=points takes an array (N, d), and {origin} has shape {rows.shape}. Leave it out.")
    if settings.kind or rows.ndim > 2:
        return settings.kind == "points"
    return rows.shape[1] <= MAX_COLUMNS or bool(settings.columns or settings.given) or not settings.revised


def _arrays(
    reading: Reading, rows: np.ndarray, good: np.ndarray, settings: DataSettings, origin: str, why: str
) -> np.ndarray | None:
    if settings.revised:
        check_row_size(origin, rows.shape[1:], "Cut the rows into shorter pieces, or save them at a lower resolution.")
    count = min(_STUDIED_ROWS, max(2, 4 * BLOCK_BYTES // rows[:1].nbytes))
    studied = copy_rows(rows, np.flatnonzero(good)[:count])
    reading.kind, reading.channels = "array", settings.channels or (guess_channels(studied) if good.any() else "none")
    channels, *sides = channels_first(studied, reading.channels).shape[1:]
    form = {0: "vectors", 1: "sequences", 2: "fields", 3: "volumes"}.get(len(sides), "arrays")
    form += f" of {' x '.join(map(str, sides))}" * bool(sides)
    place = "" if reading.channels == "none" else f" on the {reading.channels} axis"
    reading.notes.append(
        f"The rows are read as they are{why}: {form}, with {channels} channel(s){place}. "
        "--set data.channels=first, last or none moves the channels."
    )
    return _numbers(reading, rows, good, [], settings, origin)


def _numbers(
    reading: Reading, rows: np.ndarray, good: np.ndarray, columns: list[int], settings: DataSettings, origin: str
) -> np.ndarray | None:
    """Set the blocks of points or arrays, and return the rows if they need no conversion."""
    layout, dtype, bounds = reading.channels or "first", "float32", None

    def blocks() -> Iterator[np.ndarray]:
        return (block[:, columns or slice(None)] for block in kept_blocks(rows, good))

    def name(at: int) -> str:
        return f"channel {at}" if reading.channels else f"column {(columns[at] if columns else at) + 1}"

    if settings.revised and good.any():
        profile = profile_of((channels_first(block, layout) for block in blocks()), int(good.sum()))
        if profile.needs_float64.any():
            dtype = "float64"
            reading.warnings.append(
                f"float32 has too few digits for the offset of {_listed(profile.needs_float64, name)} of {origin}, so "
                "its rows stay float64, in samples and exports too. For float32, subtract the offset in the file."
            )
        if settings.typed:
            _note_whole_numbers(reading, profile, name)
            if profile.outliers:
                reading.warnings.append(_outliers_told(profile, np.flatnonzero(good), name, origin))
                bounds = profile.low, profile.high

    def finished(block: np.ndarray) -> np.ndarray:
        block = block.astype(dtype, order="C")
        if bounds:
            by_channel = np.moveaxis(channels_first(block, layout), 1, -1)
            np.clip(by_channel, *bounds, out=by_channel)
        return block

    reading.blocks = map(finished, blocks())
    return rows if rows.dtype == dtype and not (columns or bounds) else None


def _note_whole_numbers(reading: Reading, profile: Profile, name: Callable[[int], str]) -> None:
    generated = np.delete(np.arange(len(profile.whole)), list(reading.given_columns))
    if profile.whole[generated].any():
        whole = profile.whole & np.isin(np.arange(len(profile.whole)), generated)
        reading.whole = tuple(whole.tolist())
        where = "All values" if profile.whole[generated].all() else f"The values of {_listed(whole, name)}"
        reading.notes.append(
            f"{where} are whole numbers, so their samples are whole too, and stay in the data's range. "
            f"{_AS_PLAIN} learns them as real numbers."
        )


def _outliers_told(profile: Profile, numbers: np.ndarray, name: Callable[[int], str], origin: str) -> str:
    row, at, value = profile.outliers[0]
    others = len({one.row for one in profile.outliers}) - 1
    more = f"; {others:,} more row(s) have outliers" * bool(others)
    return (
        f"{origin} has the outlier {value:g} in row {numbers[row]} (counting from 0), {name(at)}, whose other values "
        f"run from {profile.low[at]:g} to {profile.high[at]:g}{more}. Outliers are clipped to the range of the "
        f"rest, so that they do not set its scale. {_AS_PLAIN} keeps them."
    )


def _listed(chosen: np.ndarray, name: Callable[[int], str]) -> str:
    places = np.flatnonzero(chosen).tolist()
    return ", ".join(map(name, places[:_NAMED])) + f" and {len(places) - _NAMED:,} more" * (len(places) > _NAMED)


def _finite_rows(
    rows: np.ndarray, chosen: list[int] | slice, settings: DataSettings, origin: str, reading: Reading
) -> np.ndarray:
    """Which rows hold only numbers that are finite in float32."""
    if rows.dtype.kind != "f":
        return np.ones(len(rows), bool)
    with np.errstate(over="ignore", invalid="ignore"):
        finite = (np.isfinite(block[:, chosen].astype(np.float32, copy=False)) for block in blocks_of(rows))
        good = np.concatenate([block.reshape(len(block), -1).all(axis=1) for block in finite])
    bad, why = np.flatnonzero(~good), "NaN or a missing value, an infinity, or a number too large for float32"
    if len(bad) and not settings.skip_bad:
        # A mask, such as the land in a field of the sea, is in every row.
        remedy = (
            f"Fix them, or leave them out with {SKIP_BAD}" if good.any() else "Fill those cells, as with a constant"
        )
        raise InputError(
            f"{origin} holds {why} in row {bad[0]} (counting from 0), and in {len(bad):,} of {len(rows):,} rows in "
            f"all. {remedy}."
        )
    reading.skipped += [Skipped(f"row {row}", f"it holds {why}") for row in bad]
    reading.provenance = Provenance(dropped=tuple(bad.tolist()))
    return good
