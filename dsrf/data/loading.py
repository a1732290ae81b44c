"""From a path or a built-in name to a dataset."""

import http.client
import os
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from dsrf.data.cache import cached, locked
from dsrf.data.dataset import Dataset
from dsrf.data.episodes import lerobot
from dsrf.data.episodes.opening import open_windows, read_recording
from dsrf.data.episodes.recording import Recording
from dsrf.data.episodes.summary import suggested_command
from dsrf.data.files import SYSTEM_FILE, Location, explained_read, is_archive
from dsrf.data.given import split_array_name, with_conditions, with_given_columns
from dsrf.data.images.decoding import strict_pillow
from dsrf.data.readers import READERS
from dsrf.data.reading import ELSEWHERE, Reading, dataset_of, unused
from dsrf.data.settings import DataSettings
from dsrf.data.tabular.arrow import arrow_grid, frame_table, is_frame
from dsrf.data.tabular.filling import fill
from dsrf.data.toys import Checkerboard, Gmm
from dsrf.errors import InputError
from dsrf.progress import note, warn
from dsrf.settings import parse
from dsrf.store.atomic import remove_partial_files, replacing
from dsrf.store.cache import cache_folder

BUILT_IN = ("checkerboard", "gmm", "cifar10")

_READABLE = (
    "dsrf reads images (a folder, zip or tar), .npy and .npz, HDF5, NetCDF-4, safetensors, IDX, CIFAR-10, CelebA, "
    "CSV, Parquet and .xlsx."
)
_ARRAY_FORMATS = ("NumPy", "HDF5", "safetensors")
_MAX_NAMED = 8


def load_data(path: str | os.PathLike[str] | Any, size: int | None = None, **settings: Any) -> Dataset:
    """Read `path` as uint8 images `(H, W, C)`, or float32 points or arrays. Keywords are the fields of `DataSettings`.

    A table gives its numeric columns, or with `typed=True` all its columns. So does a pandas DataFrame by default.
    An array's outliers are clipped only with `typed=True`, as a run reads it.
    """
    if is_frame(path):
        return _from_frame(path, parse(DataSettings, {"size": size, **settings}, "the data settings"))
    table = {"path": os.fspath(path), "size": size, "typed": False, **settings}
    return open_data(parse(DataSettings, table, "the data settings"))


def _from_frame(frame: Any, settings: DataSettings) -> Dataset:
    name, reading = "the DataFrame", Reading("DataFrame")
    (rows,) = fill(reading, arrow_grid(frame_table(frame), settings, name, reading), settings).blocks
    data = dataset_of(rows, name, None, reading.facts())
    return _told(with_given_columns(data) if data.given_columns else data, settings)


def open_data(settings: DataSettings) -> Dataset:
    """The dataset that `settings` name. Files are decoded once, and then mapped from the cache."""
    if settings.has_windows:
        with Location(_locate(settings.path)) as source:
            return _told(open_windows(source, settings), settings)
    if settings.target and settings.array not in (None, settings.target):
        raise InputError(f"--target names {settings.target}, and data.array names {settings.array}. Leave one out.")
    if settings.target and (recording := find_episodes(settings.path)) and recording.format in _ARRAY_FORMATS:
        warn(f"{settings.path} holds episodes, but is read as plain rows. For a policy, give --history and --horizon.")
    plain = replace(settings, array=settings.array or settings.target, target=None)
    try:
        return _told(with_conditions(plain, _open) if plain.given else _open(plain), settings)
    except InputError as error:
        if recording := find_episodes(settings.path):
            cause = f"{error} " * bool(plain.array and recording.format in _ARRAY_FORMATS)
            raise InputError(
                f"{cause}{settings.path} holds episodes, which --history and --horizon cut into windows. "
                f"For example: {suggested_command(recording)}"
            ) from None
        raise


def find_episodes(path: str | None) -> Recording | None:
    """The outline of the episodes at `path`, if it holds any. Their fields can no longer be read."""
    if not path or not os.path.exists(path := os.path.expanduser(path)):  # noqa: PTH110, PTH111 (as in _locate)
        return None
    with Location(_locate(path)) as source:
        return read_recording(source)


def _open(settings: DataSettings) -> Dataset:
    if settings.path in ("checkerboard", "gmm"):
        toy = Gmm() if settings.path == "gmm" else Checkerboard(settings.cell_size)
        return Dataset(toy.rows(), settings.path, "built in", toy=toy)
    with Location(_locate(settings.path)) as source, strict_pillow():
        return cached(source, settings, _read)


def _told(dataset: Dataset, settings: DataSettings) -> Dataset:
    _check_settings_apply(settings, dataset)
    for text in dataset.notes:
        note(text)
    for text in dict.fromkeys(text for one in (dataset, *dataset.conditions.values()) for text in one.warnings):
        warn(text)
    # One line for each of the commonest reasons. System files are in the list, but are not worth a line.
    reasons = Counter(why for _, why in dataset.skipped if why != SYSTEM_FILE)
    of_columns = dict.fromkeys(why for what, why in dataset.skipped if dataset.schema and what.startswith("column "))
    told = list(dict.fromkeys([*dict(reasons.most_common(3)), *list(of_columns)[:_MAX_NAMED]]))
    for why in told:
        named = [what for what, reason in dataset.skipped if reason == why][: _MAX_NAMED if why in of_columns else 1]
        first, more = ", ".join(named), f" and {rest:,} more" if (rest := reasons[why] - len(named)) else ""
        (note if why.startswith(ELSEWHERE) else warn)(f"Left out of {dataset.name}: {first}{more} ({why}).")
    if len(reasons) > len(told):
        warn(f"In all, {reasons.total():,} things were left out. `dsrf info {settings.path}` lists them.")
    return dataset


def _locate(name: str | None) -> Path:
    if not name:
        raise InputError(f"No data is named. Give --data a file, a folder or one of: {', '.join(BUILT_IN)}.")
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (Path.expanduser raises on a name such as "~draft.csv")
    with explained_read(path):
        if path.is_file() or path.is_dir():
            return path
        if path.exists():
            raise InputError(f"{path} is a pipe or a device. Save the data to a file, and give that to --data.")
    if name == "cifar10":
        return _fetch_cifar10()
    file, part = split_array_name(name)
    if part:  # --given takes FILE:NAME, so people try it here.
        setting = "data.sheet" if file.suffix.lower() in (".xlsx", ".xlsm") else "data.array"
        raise InputError(f"--data takes the file alone. Give --data {file} --set {setting}={part}")
    raise InputError(f"{path} does not exist. Give --data a file, a folder or one of: {', '.join(BUILT_IN)}.")


def _fetch_cifar10() -> Path:
    """The CIFAR-10 archive in the cache. It gets its name only once torchvision has checked its sum."""
    archive = cache_folder() / "downloads" / "cifar-10-python.tar.gz"
    if archive.is_file():
        return archive
    from torchvision.datasets import CIFAR10, utils  # Imports torch, which no other reader needs.

    with locked(archive.parent):
        if not archive.is_file():
            remove_partial_files(archive.parent)
            note(f"Downloading CIFAR-10 (163 MiB) to {archive}.")
            with replacing(archive) as temporary:
                try:
                    utils.download_url(CIFAR10.url, temporary.parent, temporary.name, CIFAR10.tgz_md5)
                except (OSError, RuntimeError, http.client.HTTPException) as error:
                    raise InputError(
                        f"Cannot download CIFAR-10: {error}. Fetch {CIFAR10.url} some other way, "
                        "and give the file to --data."
                    ) from None
    return archive


def _read(source: Location, settings: DataSettings) -> Reading:
    if not any(file.size for file in source.files):
        raise InputError(f"{source.path} is empty. {_READABLE}")
    if (source.path / lerobot.INFO).is_file():  # Other readers would take its table or its images alone.
        raise InputError(f"{source.path} is a LeRobot folder.")
    for reader in READERS:
        if reading := reader(source, settings):
            reading.skipped += source.skipped
            return reading
    archives = [file for file in source.files if not file.member and is_archive(source.location(file))]
    if len(archives) == 1:  # A download that is still packed.
        reading = _read(source.enter_context(Location(source.location(archives[0]))), settings)
        reading.skipped += unused(source, archives, archives[0].name)
        return reading
    names = ", ".join(file.name for file in source.files[:4]) + (", ..." if len(source.files) > 4 else "")
    advice = f" It holds {names}: give --data the one file that you mean." if len(source.files) > 1 else ""
    raise InputError(f"Cannot read {source.path} as data.{advice} {_READABLE}")


def _check_settings_apply(settings: DataSettings, dataset: Dataset) -> None:
    if dataset.kind != "images" and (settings.size or settings.crop):
        flag = "--size" if settings.size else "data.crop"
        raise InputError(f"{flag} is for images, and {settings.path} holds none. Leave it out.")
    if settings.columns and (dataset.kind in ("images", "array") or dataset.toy):
        raise InputError(f"--columns is for tables and arrays of points, and {settings.path} is neither. Leave it out.")
    if settings.target and not settings.has_windows and dataset.format not in _ARRAY_FORMATS:
        raise InputError(
            f"--target names an array or a field of episodes, and {settings.path} has neither. Leave it out. "
            "Of a table, all columns are generated but those that --given names."
        )
    if settings.kind not in (None, dataset.kind) and not settings.has_windows:
        raise InputError(f"data.kind is for files of arrays, and {settings.path} holds {dataset.kind}. Leave it out.")
