"""Philox4x32-10 (Salmon and others, 2011) in PyTorch, with each 32-bit word held in an int64."""

import torch
from torch import Tensor

WORD = 0xFFFFFFFF


def philox(counter: tuple[Tensor, Tensor, Tensor, Tensor], seed: int) -> Tensor:
    """The four random words `(..., 4)` of each counter. The counter's words broadcast against each other."""
    a, b, c, d = (word & WORD for word in counter)
    low, high = seed & WORD, seed >> 32
    for _ in range(10):
        # A product may wrap past the sign bit, which leaves its 64 bits as they should be.
        first, second = a * 0xD2511F53, c * 0xCD9E8D57
        a, b, c, d = ((second >> 32) ^ b ^ low) & WORD, second & WORD, ((first >> 32) ^ d ^ high) & WORD, first & WORD
        low, high = (low + 0x9E3779B9) & WORD, (high + 0xBB67AE85) & WORD
    return torch.stack((a, b, c, d), dim=-1)
