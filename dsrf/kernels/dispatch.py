"""Which implementation of the kernels serves a device, and whether it agrees with the twins there."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any, Generic, Literal, ParamSpec

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from dsrf.errors import InputError
from dsrf.kernels.examples import examples
from dsrf.progress import warn

P = ParamSpec("P")

KERNELS: dict[str, "Kernel[...]"] = {}
TOLERANCE = 1e-4
# A recent PyTorch lets the extension read a tensor directly, which is far quicker than wrapping it for each call.
NEEDS_CAPSULES = not hasattr(Tensor, "__dlpack_c_exchange_api__")


@dataclass(frozen=True)
class Status:
    """The implementation that serves a device, and why."""

    path: Literal["native-cpu", "native-cuda", "torch"]
    reason: str


@dataclass(frozen=True)
class Check:
    """The largest difference between a kernel and its twin, relative to 1 + |value|."""

    kernel: str
    error: float

    @property
    def ok(self) -> bool:
        return self.error <= TOLERANCE


class Kernel(Generic[P]):
    """Decorates a PyTorch twin. A call goes to the extension's function of the same name wherever that can run.

    Arguments are positional, tensors are contiguous, and the first one decides the device.
    """

    def __init__(self, twin: Callable[P, None]) -> None:
        self.twin = twin
        self.name = twin.__name__
        self.__doc__ = twin.__doc__
        KERNELS[self.name] = self

    def __call__(self, *arguments: P.args, **keywords: P.kwargs) -> None:
        first: Any = arguments[0]
        run = self.twin if _status(first.device).path == "torch" else self.native
        run(*arguments, **keywords)

    def native(self, *arguments: Any) -> None:
        first = arguments[0]
        stream = torch.cuda.current_stream(first.device).cuda_stream if first.is_cuda else 0
        if NEEDS_CAPSULES:
            arguments = tuple(to_dlpack(value) if isinstance(value, Tensor) else value for value in arguments)
        getattr(_extension(), self.name)((torch.get_num_threads(), stream), *arguments)


def status(device: torch.device | str) -> Status:
    """Which kernels run on `device`. Setting the variable DSRF_KERNELS to "torch" picks the twins everywhere."""
    return _status(torch.empty(0, device=device).device)


def check(device: torch.device | str) -> list[Check]:
    """Compare each kernel, run on `device` as dsrf would run it, with its twin on the CPU."""
    path = status(device).path
    return _compare(torch.device(device), native=path != "torch", shapes=[(1, 1), (301, 2), (7, 131), (16, 3072)])


def max_error(ours: Sequence[Any], theirs: Sequence[Any]) -> float:
    """The largest difference between the tensors of two argument lists. Values that are not finite match each other."""
    worst = 0.0
    for a, b in zip(ours, theirs, strict=True):
        if isinstance(a, Tensor) and a.numel():
            a, b = a.cpu().double(), b.cpu().double()
            errors = ((a - b).abs() / (1 + b.abs())).nan_to_num(nan=torch.inf)
            worst = max(worst, errors.where(a.isfinite() | b.isfinite(), 0).max().item())
    return worst


def copies(arguments: Sequence[Any], device: torch.device | str) -> list[Any]:
    return [value.to(device, copy=True) if isinstance(value, Tensor) else value for value in arguments]


@cache
def _extension() -> ModuleType:
    import dsrf.kernels._native as native

    return native


@cache
def _status(device: torch.device) -> Status:
    wish = os.environ.get("DSRF_KERNELS") or "native"
    if wish not in ("native", "torch"):
        raise InputError(f"The variable DSRF_KERNELS is '{wish}'. Set it to native or torch, or unset it.")
    if wish == "torch":
        return Status("torch", "DSRF_KERNELS asks for the PyTorch kernels.")
    if device.type not in ("cpu", "cuda"):
        return Status("torch", f"The extension has no kernels for {device.type}.")
    try:
        native = _extension()
    except ImportError as error:
        return _fall_back(f"The extension did not load ({error}). Reinstall dsrf with a C++17 compiler at hand.")
    if device.type == "cpu":
        threads = "OpenMP threads" if native.threaded else "one thread"
        return Status("native-cpu", f"The extension is loaded, and uses {native.instruction_set()} with {threads}.")
    if not native.has_cuda:
        return _fall_back("The extension was built without CUDA. Reinstall dsrf with nvcc on the PATH.")
    return _try_cuda(device)


def _try_cuda(device: torch.device) -> Status:
    try:
        wrong = [result.kernel for result in _compare(device, native=True, shapes=[(5, 2), (3, 131)]) if not result.ok]
    except (RuntimeError, ValueError) as error:  # ROCm's tensors call themselves CUDA, and are refused.
        remedy = "Reinstall dsrf with an nvcc that is no newer than the driver."
        return _fall_back(f"The CUDA kernels cannot run on {device} ({error}). {remedy}")
    if wrong:
        return _fall_back(f"On {device} these CUDA kernels disagree with their twins: {', '.join(wrong)}.")
    return Status("native-cuda", f"The extension is loaded, and its CUDA kernels agree with their twins on {device}.")


def _fall_back(reason: str) -> Status:
    warn(f"{reason} The slower PyTorch kernels run instead.")
    return Status("torch", reason)


def _compare(device: torch.device, native: bool, shapes: list[tuple[int, int]]) -> list[Check]:
    errors = dict.fromkeys(KERNELS, 0.0)
    dtypes = [torch.float32] if device.type not in ("cpu", "cuda") else [torch.float32, torch.float64]
    for name, arguments in (case for n, d in shapes for dtype in dtypes for case in examples(n, d, dtype, seed=d)):
        kernel, ours, theirs = KERNELS[name], copies(arguments, device), copies(arguments, "cpu")
        (kernel.native if native else kernel.twin)(*ours)
        kernel.twin(*theirs)
        errors[name] = max(errors[name], max_error(ours, theirs))
    return [Check(name, error) for name, error in errors.items()]
