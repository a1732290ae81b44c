"""Which floating-point type training computes in."""

import torch

from dsrf.devices import has_bf16
from dsrf.errors import InputError


def autocast_type(precision: str, device: torch.device, mixed: bool, bf16: bool = True) -> torch.dtype | None:
    """The type for autocast, or None for plain fp32. "auto" reduces the precision only with `mixed`.

    `bf16` is False if some other rank lacks that type.
    """
    bf16 = bf16 and has_bf16(device)
    if precision == "auto":
        if not mixed:
            return None
        return torch.bfloat16 if bf16 else torch.float16 if device.type == "cuda" else None
    if precision == "bf16" and not bf16:
        raise InputError(f"A {device.type} here has no bf16, and emulating it is very slow. Set precision to auto.")
    if precision == "fp16" and device.type != "cuda":
        raise InputError("Training in fp16 needs a CUDA GPU. Set precision to auto.")
    return {"fp32": None, "bf16": torch.bfloat16, "fp16": torch.float16}[precision]
