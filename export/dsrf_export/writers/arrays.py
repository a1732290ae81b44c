"""Streaming samples to disk: one batch is in memory at a time, and the result appears whole or not at all."""

import csv
import importlib.util
import io
import itertools
import re
import secrets
import shutil
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from dsrf.errors import DsrfError, InputError
from dsrf.progress import Task, note
from dsrf.schema.columns.spelling import guarded
from dsrf.store.atomic import explained_write, replacing_output

_SUFFIXES = (".npy", ".npz", ".csv", ".png")
_SAMPLE_NAME = re.compile(r"sample-\d+\.png")
_GRID_ROWS, _SCATTER_ROWS = 1024, 50_000


def write_samples(
    batches: Iterable[np.ndarray], count: int, out: str | Path, columns: Sequence[str] = (), overwrite: bool = False
) -> Path:
    """Write the `count` rows of `batches` in the form that the suffix of `out` names.

    `.npy` and `.npz` hold one array; `.csv` holds points under the header `columns`; `.png` is a grid of images or
    a scatter plot of points; and a path with no suffix, or a folder, gets one PNG for each image.
    """
    out = Path(out)
    with explained_write(out):
        suffix = _check_target(out, overwrite)
    batches = iter(batches)
    first = next(batches, None)
    if count < 1 or first is None:
        raise InputError("There are no samples to write. Ask for a count of at least 1.")
    _check_form(first, suffix, out)
    kept = min(count, _GRID_ROWS if first.ndim == 4 else _SCATTER_ROWS) if suffix == ".png" else count
    if kept < count:
        note(f"The picture shows the first {kept:,} of {count:,} samples. To keep them all, write a .npy file.")

    names = columns or default_names(first.shape[-1])
    with Task("sample", kept, "samples") as task:
        stream = counted(itertools.chain([first], batches), kept, task)
        if not suffix:
            _write_folder(stream, count, out)
            return out
        with replacing_output(out) as temporary, temporary.open("wb") as file:
            if suffix == ".npy":
                _write_npy(stream, (count, *first.shape[1:]), first.dtype, file)
            elif suffix == ".npz":
                with zipfile.ZipFile(file, "w") as archive, archive.open("samples.npy", "w", force_zip64=True) as entry:
                    _write_npy(stream, (count, *first.shape[1:]), first.dtype, entry)
            elif suffix == ".csv":
                # The shortest digits that read back as the same float32.
                rows = (row for batch in stream for row in batch.astype(str).tolist())
                write_csv(names, rows, file)
            else:
                from dsrf_export.writers.pictures import write_picture  # Arrays and tables need no Pillow.

                write_picture(np.concatenate(list(stream)), names, file)
    return out


def default_names(count: int) -> list[str]:
    return [f"x{index}" for index in range(count)]


def check_free(out: Path, overwrite: bool) -> None:
    if out.is_dir():
        raise InputError(f"Cannot write {out}: it is a folder. Choose another name.")
    if out.exists() and not overwrite:
        raise InputError(f"{out} already exists. Choose another name, or pass --overwrite.")


def _check_target(out: Path, overwrite: bool) -> str:
    """The suffix that names the form to write; "" for a folder."""
    suffix = out.suffix.lower()
    if suffix in _SUFFIXES:
        check_free(out, overwrite)
        return suffix
    if suffix and not out.is_dir():
        raise InputError(
            f"Samples cannot be written as '{out.suffix}'. End the name in {', '.join(_SUFFIXES)}, or give it no "
            "suffix for a folder of PNGs."
        )
    if out.is_file():
        raise InputError(f"Cannot make the folder {out}: a file has that name. Choose another.")
    if out.is_dir() and any(_samples_in(out)) and not overwrite:
        raise InputError(f"{out} already holds samples. Choose another name, or pass --overwrite.")
    return ""


def _check_form(batch: np.ndarray, suffix: str, out: Path) -> None:
    images = batch.ndim == 4 and batch.dtype == np.uint8
    if batch.ndim > 2 and not images and suffix not in (".npy", ".npz"):
        raise InputError(f"{out} cannot hold arrays of shape {batch.shape[1:]}. End its name in .npy or .npz.")
    if images and suffix == ".csv":
        raise InputError(f"{out} would be a table, but these samples are images. Use .npy, .npz, .png or a folder.")
    if not images and not suffix:
        raise InputError(f"{out} would be a folder of PNGs, but these samples are points. Use .npy, .csv or .png.")
    if images and suffix in ("", ".png") and batch.shape[-1] > 4:
        raise InputError(f"These images have {batch.shape[-1]} channels, and a PNG holds up to 4. Use .npy or .npz.")
    if suffix in ("", ".png"):
        require_writer("PIL" if images else "matplotlib", out, instead=".npy")


def require_writer(library: str, out: Path, instead: str) -> None:
    """A server may have only NumPy and onnxruntime, which can write the suffix `instead`."""
    if not importlib.util.find_spec(library):
        package = "pillow" if library == "PIL" else library
        raise InputError(f"Writing {out} needs {package}. Run `pip install {package}`, or write a {instead} file.")


def counted(batches: Iterator[np.ndarray], count: int, task: Task) -> Iterator[np.ndarray]:
    """Exactly `count` rows, with no batch drawn beyond them."""
    left = count
    for batch in batches:
        rows = batch[:left]
        yield rows
        task.advance(len(rows))
        left -= len(rows)
        if not left:
            return
    raise DsrfError(f"The batches ended after {count - left:,} of {count:,} samples, so nothing was written.")


def _write_npy(batches: Iterator[np.ndarray], shape: tuple[int, ...], dtype: np.dtype, file: IO[bytes]) -> None:
    # Plain writes: the pages of a memory map would count as the process's own memory.
    header = np.lib.format.header_data_from_array_1_0(np.empty(0, dtype))
    np.lib.format.write_array_header_1_0(file, header | {"shape": tuple(map(int, shape))})
    for batch in batches:
        file.write(batch.tobytes())


def write_csv(columns: Sequence[str], rows: Iterable[Sequence[str]], file: IO[bytes], is_ascii: bool = True) -> None:
    names = list(map(guarded, columns))
    # Without a byte order mark, Excel misreads accents, and takes a file that starts with "ID" for SYLK.
    plain = is_ascii and "".join(names).isascii() and not names[0].startswith("ID")
    with io.TextIOWrapper(file, "utf-8" if plain else "utf-8-sig", newline="") as text:
        table = csv.writer(text)
        table.writerow(names)
        table.writerows(rows)


def _write_folder(batches: Iterator[np.ndarray], count: int, out: Path) -> None:
    from dsrf_export.writers.pictures import write_image

    # A folder that exists may be a mount point or hold other files, so it is filled and not replaced.
    existing = out.is_dir()
    staging = (out if existing else out.parent) / f".{out.name}.{secrets.token_hex(4)}.partial"
    digits = max(6, len(str(count - 1)))  # Name order is row order.
    with explained_write(out):
        staging.mkdir(parents=True)
        try:
            for row, image in enumerate(itertools.chain.from_iterable(batches)):
                write_image(image, staging / f"sample-{row:0{digits}}.png")
            if not existing:
                staging.rename(out)
                return
            for old in _samples_in(out):
                old.unlink()
            for new in _samples_in(staging):
                new.rename(out / new.name)
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def _samples_in(folder: Path) -> Iterator[Path]:
    return (path for path in folder.iterdir() if _SAMPLE_NAME.fullmatch(path.name))
