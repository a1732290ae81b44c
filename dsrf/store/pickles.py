"""Reading a `torch.save` file from elsewhere, without running any code that it holds."""

import pickle
from pathlib import Path
from typing import Any

import torch

from dsrf.errors import InputError

_OLD_SIGNATURE = torch.serialization.MAGIC_NUMBER.to_bytes(10, "little")


def load_without_code(path: Path, passed_as: str) -> Any:
    """The file's contents on the CPU. `passed_as` tells a user how to give dsrf another file in its place."""
    # An open file, because torch.load would choose the format by the path's suffix.
    with path.open("rb") as file:
        is_old = _OLD_SIGNATURE in file.read(32)
        file.seek(0)
        try:
            return torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            if not (is_old and "zipfile format" in str(error)):
                raise
    raise InputError(
        f"{path} is in the format of PyTorch before 1.6, which PyTorch {torch.__version__} does not read safely. "
        "If you trust the file, convert it with "
        f"torch.save(torch.load(OLD, map_location='cpu', weights_only=False), NEW) and pass it as {passed_as}."
    )
