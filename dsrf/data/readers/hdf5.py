"""HDF5 files. A plain dataset is mapped where it lies, and a chunked or compressed one is streamed."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dsrf.data.files import File, Location, explained_read
from dsrf.data.limits import check_expansion
from dsrf.data.mapping import Stored, checked_size, plain_path, spooled
from dsrf.data.paging import BLOCK_BYTES
from dsrf.data.readers.netcdf import Packing
from dsrf.errors import InputError

_MAGIC = b"\x89HDF\r\n\x1a\n"
_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nc")
_MATLAB = re.compile(rb"MATLAB(\0| \d\.\d MAT-)")
_CLASSIC_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_MEANINGS = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", "DIMENSION_LIST")


def recognises(source: Location, file: File) -> bool:
    """A block of the user's may come before the signature. Only a lone file with a likely name is searched for it."""
    if source.head(file).startswith((_MAGIC, *_CLASSIC_NETCDF)) or _MATLAB.match(source.head(file)):
        return True  # `arrays` refuses the last two, with advice that suits them.
    if len(source.files) > 1 or not file.base.endswith(_SUFFIXES) or not (path := source.plain_path(file)):
        return False
    import h5py

    return h5py.is_hdf5(path)


def arrays(source: Location, file: File) -> dict[str, Stored]:
    """The file's datasets, by their paths in it. Links are not followed."""
    import h5py

    if (head := source.head(file)).startswith(b"MATLAB"):
        raise InputError(
            f"{source.origin(file)} is from MATLAB, which stores an array's axes in reverse, so its rows are in doubt. "
            f"Read it with {'scipy.io.loadmat' if head.startswith(b'MATLAB 5') else 'h5py'}, put the rows on the first "
            "axis, and save it with numpy.save."
        )
    if head.startswith(_CLASSIC_NETCDF):
        raise InputError(
            f"{source.origin(file)} is classic NetCDF, and dsrf reads NetCDF-4. Convert it: nccopy -k nc4 OLD.nc NEW.nc"
        )
    found = {}

    def visit(name: str | bytes, item: Any) -> None:  # A name that is not UTF-8 comes as bytes.
        if isinstance(item, h5py.Dataset) and item.shape:
            text = name if isinstance(name, str) else name.decode("latin-1")
            found[text] = stored = Stored(file, item.shape, _dtype(item), partial(_map, source, file, name))
            if any(attribute in item.attrs for attribute in _MEANINGS):
                packing = Packing.of(item.attrs)
                dtype = np.dtype(np.float64) if packing.is_scaled else stored.dtype
                found[text] = Stored(file, item.shape, dtype, lambda: packing.unpacked(stored.map()), stored.map)

    with _opened(plain_path(source, file), source.origin(file)) as opened:
        opened.visititems(visit)
    return found


@contextmanager
def _opened(path: Path, origin: str) -> Iterator[Any]:
    import h5py

    with explained_read(origin):
        try:
            opened = h5py.File(path, "r")
        except BlockingIOError:
            raise InputError(f"Another program has {path} open for writing. Close it there, and try again.") from None
        with opened:
            yield opened


def _dtype(dataset: Any) -> np.dtype:
    try:
        return dataset.dtype
    except (TypeError, ValueError):  # NumPy has no such type, which should not cost the file its other arrays.
        return np.dtype("V1")


def _map(source: Location, file: File, name: str | bytes) -> np.ndarray:
    import h5py

    path, origin = plain_path(source, file), f"{name!s} in {source.origin(file)}"
    with _opened(path, origin) as opened:
        dataset = opened[name]
        shape, dtype = dataset.shape, _dtype(dataset)
        if dataset.is_virtual or dataset.external:
            raise InputError(f"{origin} keeps its values in other files. Save them into one file, and give that.")
        if dtype.hasobject or dtype == "V1":
            raise InputError(f"{origin} has rows of varying length, or no numbers. Save one array of numbers instead.")
        pipeline = dataset.id.get_create_plist()
        for number in (pipeline.get_filter(at)[0] for at in range(pipeline.get_nfilters())):
            if not h5py.h5z.filter_avail(number):
                raise InputError(
                    f"{origin} is compressed with HDF5's filter {number}, which h5py lacks. Save it with gzip or lzf."
                )
        size = checked_size(origin, shape, dtype)
        check_expansion(origin, file.size, size)
        # After a user's block, a dataset that was never written claims an offset too.
        offset = dataset.id.get_offset() if dataset.id.get_storage_size() else None
        if offset is not None and dataset.id.get_type() == h5py.h5t.py_create(dtype):
            return np.memmap(path, dtype, "r", offset, shape)
        chunk = dataset.chunks[0] if dataset.chunks else 1  # Whole chunks, so that none is unpacked twice.
        step = chunk * math.ceil(BLOCK_BYTES * shape[0] / size / chunk)
        return spooled((dataset[start : start + step] for start in range(0, shape[0], step)), shape, dtype)
