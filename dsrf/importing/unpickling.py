"""Reading a checkpoint file without running any code from it."""

import argparse
import collections
import json
import pathlib
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch

from dsrf.errors import InputError
from dsrf.store.pickles import load_without_code

_RESAVE = "Where its code is at hand, save the weights alone: torch.save(network.state_dict(), 'weights.pt')."


def read_file(path: Path) -> Any:
    """The contents of a safetensors or `torch.save` file, whatever its suffix, with all tensors on the CPU."""
    try:
        with path.open("rb") as file:
            start = file.read(9)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if start.startswith(b"version h"):
        raise InputError(f"{path} is a Git LFS pointer, not the weights. Fetch them with `git lfs pull`.")
    try:
        return _read_safetensors(path) if start[8:] == b"{" else _read_pickle(path)
    except InputError:
        raise
    except Exception as error:  # A damaged pickle can raise nearly anything.
        if blocked := re.search(r"GLOBAL (\S+)", str(error)):
            raise InputError(
                f"{path} holds a pickled {blocked[1]}, and dsrf runs no code from a checkpoint. {_RESAVE}"
            ) from None
        raise InputError(
            f"{path} is cut off, or is not a checkpoint that PyTorch can read as plain weights. "
            f"Copy or download it again. {_RESAVE}"
        ) from error


def read_json(path: Path, kind: Any = dict) -> Any:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}. Restore it, or save the model again.") from None
    if not isinstance(content, kind):
        raise InputError(f"{path} holds no settings. Restore it, or save the model again.")
    return content


def _read_safetensors(path: Path) -> dict[str, torch.Tensor]:
    with safetensors.safe_open(path, "pt") as file:
        if "dsrf" in (file.metadata() or {}):
            raise InputError(f"{path} was written by dsrf, so it needs no import. Pass it as --model.")
    return safetensors.torch.load_file(path)


def _read_pickle(path: Path) -> Any:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if any(name.endswith("/constants.pkl") for name in archive.namelist()):
                raise InputError(f"{path} is a TorchScript program, and dsrf runs no code from a checkpoint. {_RESAVE}")
    with torch.serialization.safe_globals(_plain_data()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return load_without_code(path, "`dsrf import NEW`")


def _plain_data() -> list[Any]:
    """Inert types that training scripts save beside the weights: NumPy's numbers, parsed arguments and paths."""
    builders: Any = {"scalar": np.float64().__reduce__()[0], "_reconstruct": np.empty(0).__reduce__()[0]}
    return [
        # NumPy 2 renamed the module, and a file may come from either side of that.
        *((build, f"numpy.{core}.multiarray.{name}") for name, build in builders.items() for core in ("core", "_core")),
        *{type(np.dtype(code)) for code in "?" + np.typecodes["AllInteger"] + np.typecodes["AllFloat"]},
        *(
            (pathlib.PurePath, f"{module}.{name}")
            for module in ("pathlib", "pathlib._local")
            for name in ("PosixPath", "WindowsPath")
        ),
        np.dtype,
        np.ndarray,
        argparse.Namespace,
        collections.defaultdict,
        dict,
    ]
