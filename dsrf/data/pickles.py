"""Reading a pickled dict of integer arrays and plain values, with no code run but this module's."""

import io
import pickle
import pickletools
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from dsrf.errors import InputError


class _Dtype:
    """Stands in for `numpy.dtype`, so that no state from the file reaches NumPy."""

    def __init__(self, code: str, *_: object) -> None:
        if not re.fullmatch("[iu][1248]", code):
            raise ValueError("an array is not of integers")
        self.code = code

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.code = (">" if state[1] == ">" else "<") + self.code


class _Array:
    """Stands in for `numpy.ndarray`, and for the function that makes an empty one."""

    def __init__(self, *_: object) -> None:
        self.value: np.ndarray | None = None

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        _, shape, dtype, fortran, content = state
        self.value = _from_buffer(content, dtype, shape, "F" if fortran else "C").value


def _from_buffer(content: bytes | str, dtype: _Dtype, shape: tuple[int, ...], order: Any) -> _Array:
    array = _Array()
    array.value = np.frombuffer(_to_bytes(content), dtype.code).reshape(shape, order=order)
    return array


def _scalar(dtype: _Dtype, content: bytes | str) -> int:
    return np.frombuffer(_to_bytes(content), dtype.code).item()


def _to_bytes(content: bytes | str, *_: object) -> bytes:
    """Python 2's strings, and Python 3's bytes under the old protocols, arrive as Latin-1 text."""
    return content.encode("latin-1") if isinstance(content, str) else content


_STAND_INS: dict[str, Callable[..., object]] = {
    "numpy.dtype": _Dtype,
    "numpy.ndarray": _Array,
    "numpy.core.multiarray._reconstruct": _Array,
    "numpy.core.multiarray.scalar": _scalar,
    "numpy.core.numeric._frombuffer": _from_buffer,
    "_codecs.encode": _to_bytes,
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        stand_in = _STAND_INS.get(f"{module.replace('._core.', '.core.')}.{name}")
        if stand_in is None:
            raise ValueError(f"it asks to run {module}.{name}, and dsrf runs no code from a file")
        return lambda *arguments: stand_in(*arguments)  # A fresh object, since a pickle can alter what it is given.


def load_plain(raw: bytes, origin: str) -> dict[object, Any]:
    """The dict pickled in `raw`, with byte keys made text. Anything but a dict gives an empty one."""
    try:
        with warnings.catch_warnings(action="ignore"):  # A damaged string may hold an unknown escape.
            # The unpickler allocates whatever a length or a memo position claims. This pass checks both first.
            for opcode, argument, _ in pickletools.genops(raw):
                if opcode.name.endswith("PUT") and int(argument or 0) > len(raw):
                    raise ValueError("a memo position is out of range")
            content = _Unpickler(io.BytesIO(raw), encoding="latin-1").load()
    except Exception as error:  # Unpickling damaged bytes can raise nearly anything.
        raise InputError(
            f"{origin} is cut off, damaged or not a CIFAR-10 batch: {str(error)[:200]}. "
            "Download it again, or save other data as .npy or .npz."
        ) from None
    return {
        key.decode("latin-1") if isinstance(key, bytes) else key: value.value if isinstance(value, _Array) else value
        for key, value in (content.items() if isinstance(content, dict) else ())
    }
