"""Modules whose code lies outside dsrf: the user's own, named as `MODULE:FUNCTION`, and diffusers'."""

import importlib
import inspect
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import chdir, contextmanager, redirect_stdout
from functools import reduce
from pathlib import Path
from typing import Any

import torch
from torch import nn

from dsrf.errors import InputError


def is_trusted(trust_code: bool) -> bool:
    """Whether dsrf may call code that a file names."""
    return trust_code or os.environ.get("DSRF_TRUST_CODE") == "1"


def find_function(name: str, flag: str, role: str) -> Callable[..., Any]:
    """The function that `flag` names. Messages call it the `role`."""
    module_name, _, function_name = name.partition(":")
    if module_name.endswith(".py") or not all(map(str.isidentifier, f"{module_name}.{function_name}".split("."))):
        raise InputError(
            f"The {role} '{name}' is not of the form MODULE:FUNCTION. For build() in my_net.py in the current "
            f"folder, write {flag} my_net:build."
        )
    with running_users_code(name):
        try:
            module = importlib.import_module(module_name)
        except Exception as error:
            raise InputError(_explain_import(module_name, role, error)) from error
        try:
            return reduce(getattr, function_name.split("."), module)  # type: ignore[return-value]
        except AttributeError:
            raise InputError(f"{module!r} has no '{function_name}'. Check the name in {flag}.") from None


def call_factory(factory: str, flag: str = "--factory") -> nn.Module:
    """The module that `factory` returns when called with no arguments."""
    function = find_function(factory, flag, "factory")
    with running_users_code(factory):
        try:
            network = function()
        except Exception as error:
            raise InputError(
                f"Calling {factory} raised {error!r}. A factory takes no arguments and returns the network."
            ) from error
    if not isinstance(network, nn.Module):
        raise InputError(f"{factory} returned {type(network).__name__}, but a factory returns a torch.nn.Module.")
    return network


def build_diffusers(kind: str, config: Mapping[str, Any]) -> nn.Module:
    """One of diffusers' models, untrained."""
    try:
        import diffusers
    except ImportError as error:
        raise InputError(
            f"This network needs the diffusers library ({error}). Install it: pip install diffusers."
        ) from error
    # config.json also holds version stamps, and the settings of the EMA that saved it.
    accepted = inspect.signature((cls := getattr(diffusers, kind)).__init__).parameters
    try:
        return cls(**{key: value for key, value in config.items() if key in accepted})
    except (TypeError, ValueError, LookupError, NotImplementedError) as error:
        raise InputError(f"diffusers cannot build this {kind}: {error!r}. Check its config.json.") from error


def _explain_import(name: str, role: str, error: Exception) -> str:
    if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
        return (
            f"The {role}'s module '{name}' is neither installed nor in the current folder, {Path.cwd()}. "
            "Run from the folder that holds it, or add that folder to PYTHONPATH."
        )
    return f"Importing the {role}'s module '{name}' raised {error!r}. Fix it until `python -c 'import {name}'` works."


@contextmanager
def running_users_code(name: str) -> Iterator[None]:
    """Search the current folder for modules, and undo their side effects afterwards.

    A network often lives in a training script, which sets up the whole process for itself.
    """
    folder = str(Path.cwd())
    sys.path.insert(0, folder)
    importlib.invalidate_caches()
    dtype, device, threads = torch.get_default_dtype(), torch.get_default_device(), torch.get_num_threads()
    try:
        # What it prints would spoil --json.
        with chdir(folder), torch.set_grad_enabled(torch.is_grad_enabled()), redirect_stdout(sys.stderr):
            yield
    except SystemExit:
        raise InputError(
            f"The module of {name} ended the process, as a script does that parses its arguments when "
            'it is imported. Put that code under `if __name__ == "__main__":`, or move the function to its own file.'
        ) from None
    finally:
        if folder in sys.path:
            sys.path.remove(folder)
        torch.set_default_dtype(dtype)
        if torch.get_default_device() != device:
            torch.set_default_device(None if device.type == "cpu" else device)
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)
