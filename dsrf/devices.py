"""Choosing a device, knowing what it does well, and seeding it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch

from dsrf.errors import InputError
from dsrf.progress import note

DEVICE_TYPES: tuple[str, ...] = ("cpu", "cuda", "mps")

# Only CUDA's caching allocator raises `torch.OutOfMemoryError`. The others raise a plain `RuntimeError`.
_OUT_OF_MEMORY = (
    "MPS backend out of memory",
    "Invalid buffer size",  # MPS, for one tensor that is larger than Metal allows.
    "CUDA error: out of memory",
    "CUBLAS_STATUS_ALLOC_FAILED",
    "CUDNN_STATUS_ALLOC_FAILED",
    "DEVICE_ALLOCATION_FAILED",  # cuDNN 9.
    "DefaultCPUAllocator: ",
)


def pick_device(name: str | torch.device = "auto") -> torch.device:
    """The device that `name` means here. "auto" prefers CUDA, then MPS; under torchrun, CUDA is the rank's own GPU."""
    try:
        device = torch.device(_best_device() if name == "auto" else name)
    except RuntimeError:
        device = None
    if device is None or device.type not in DEVICE_TYPES:
        raise InputError(f"'{name}' is not a device. Use auto, cpu, cuda, cuda:N or mps.")
    if device.type == "mps" and not torch.backends.mps.is_available():
        raise InputError("The device mps was asked for, but PyTorch finds no Apple GPU. Use --device cpu.")
    if device.type == "mps" and _is_one_of_several():
        raise InputError("Workers cannot exchange tensors on mps. Leave out torchrun, or use --device cpu.")
    return _own_gpu(device.index) if device.type == "cuda" else device


def _best_device() -> str:
    if torch.cuda.is_available():
        return "cuda"
    if not torch.backends.mps.is_available():
        return "cpu"
    if _is_one_of_several():
        note("Workers cannot exchange tensors on mps, so they use the CPU. Without torchrun, dsrf uses the GPU.")
        return "cpu"
    return "mps"


def _own_gpu(index: int | None) -> torch.device:
    if not torch.cuda.is_available():
        raise InputError(
            "The device cuda was asked for, but PyTorch finds no GPU. Check nvidia-smi, or use --device cpu."
        )
    gpus, rank = torch.cuda.device_count(), int(os.environ.get("LOCAL_RANK", 0))
    # Those that see these GPUs. Launchers other than torchrun may show each worker only its own.
    workers = int(os.environ.get("LOCAL_WORLD_SIZE", min(rank + 1, gpus)))
    if workers > gpus:
        raise InputError(
            f"There is no cuda:{workers - 1}: this machine has {gpus} GPU(s) for {workers} workers, and each needs "
            "its own. Lower torchrun's --nproc-per-node."
        )
    index = rank if index is None else index
    if workers > 1 and index != rank:
        raise InputError(
            f"Each worker needs its own GPU, and cuda:{index} is not that of worker {rank}. Use --device cuda, and "
            "choose the GPUs with CUDA_VISIBLE_DEVICES."
        )
    if index >= gpus:
        raise InputError(f"There is no cuda:{index}: this machine has {gpus} GPU(s). Name one, as in --device cuda:0.")
    return torch.device("cuda", index)


def _is_one_of_several() -> bool:
    return int(os.environ.get("WORLD_SIZE", 1)) > 1


def has_bf16(device: torch.device) -> bool:
    """Whether the hardware computes in bfloat16. Autocast also accepts it where it is emulated, and then crawls."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    if device.type != "cpu":
        return False
    if hasattr(torch.cpu, "get_capabilities"):
        return bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    return torch.cpu._is_avx512_bf16_supported()  # Older releases have only this private name for it.


def is_capturing(device: torch.device) -> bool:
    """Whether work on `device` is being recorded into a CUDA graph, and not run."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def upload(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """`tensor` on `device`, without waiting for the work that is queued there wherever that is safe."""
    if device.type == "cuda" and tensor.is_cpu:
        assert not is_capturing(device), "A replay would read this tensor after it has been freed."
        tensor = tensor.pin_memory()  # From any other memory, CUDA may wait all the same.
    # MPS may read the source after it has been freed (pytorch/pytorch#189690).
    return tensor.to(device, non_blocking=tensor.is_cpu and device.type != "mps")


def is_out_of_memory(error: BaseException) -> bool:
    """Whether PyTorch raised `error` because memory was full, so that a smaller batch may succeed."""
    if isinstance(error, torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and any(words in str(error) for words in _OUT_OF_MEMORY)


@contextmanager
def without_tf32() -> Iterator[None]:
    """Keep float32 convolutions in float32. By default cuDNN rounds their inputs to TF32, which has 10 bits of 23.

    Matrix products are left as the caller set them, which by default is exact.
    """
    cudnn: Any = torch.backends.cudnn
    before = (cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision)
    # PyTorch has an older switch too, and refuses to read it while the two disagree. Networks may still read it.
    try:
        allowed = cudnn.allow_tf32
    except RuntimeError:
        allowed = False
    if allowed:
        cudnn.allow_tf32 = False
    cudnn.conv.fp32_precision = cudnn.rnn.fp32_precision = "ieee"
    try:
        yield
    finally:
        if allowed:
            cudnn.allow_tf32 = True
        cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision = before


@contextmanager
def seeded(device: torch.device, seed: int) -> Iterator[None]:
    """Make PyTorch's own draws on `device` follow from `seed`, and then hand the caller's generators back."""
    # torch.manual_seed would also queue a seed for each absent accelerator, which costs a millisecond.
    if device.type == "cpu":
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            yield
        return
    if is_capturing(device):  # Each replay draws from the seed that is set at its own time.
        yield
        return
    current = torch.cuda.device(device) if device.type == "cuda" else nullcontext()  # Only the current GPU is seeded.
    with current, torch.random.fork_rng([device], device_type=device.type):
        torch.get_device_module(device).manual_seed(seed)
        yield
