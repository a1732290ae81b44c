"""NumPy's .npy files, alone, in an .npz or in a folder."""

from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy

from dsrf.data.files import File, Location
from dsrf.data.mapping import Stored, map_array
from dsrf.errors import InputError

_MAX_HEADER_BYTES = 10_000  # NumPy's own limit, which it applies only after reading all that the file claims.


def recognises(source: Location, file: File) -> bool:
    return source.head(file).startswith(npy.MAGIC_PREFIX)


def arrays(source: Location, file: File) -> dict[str, Stored]:
    with source.open(file) as stream:
        major, _ = npy.read_magic(stream)
        if int.from_bytes(source.head(file)[8 : 10 if major == 1 else 12], "little") > _MAX_HEADER_BYTES:
            raise ValueError("its header is too long")
        try:
            shape, fortran, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(stream)
        except (SyntaxError, TokenError, TypeError):
            raise ValueError("its header cannot be parsed") from None
        offset = stream.tell()

    def mapped() -> np.ndarray:
        if dtype.hasobject:
            raise InputError(
                f"{source.origin(file)} holds pickled Python objects, which could run code when read. "
                "Save one array of numbers instead, such as np.stack(rows)."
            )
        return map_array(source, file, offset, shape, dtype, "F" if fortran else "C")

    return {file.name.removesuffix(".gz").removesuffix(".npy"): Stored(file, shape, dtype, mapped)}
