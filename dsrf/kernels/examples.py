"""Arguments for every kernel, on which the extension is compared with its twin."""

from typing import Any

import torch
from torch import Tensor

from dsrf.kernels.codes import Distribution, Phase, SearchObjective, Stream


def examples(n: int, d: int, dtype: torch.dtype, seed: int = 0) -> list[tuple[str, tuple[Any, ...]]]:
    """Pairs of a kernel's name and its arguments, on the CPU, for `n` rows of `d` values."""
    generator = torch.Generator().manual_seed(seed)

    def real(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=dtype, device="cpu")

    def times() -> Tensor:
        return 0.05 + 0.7 * real(n).sigmoid()

    def whole(limit: int, count: int = n) -> Tensor:
        return torch.randint(limit, (count,), generator=generator, device="cpu")

    key = 0x9ABCDEF012345678 ^ seed
    counter = (whole(2**32), whole(1000))
    # Rounding makes ties. The range of scales has some steps accepted and some rejected.
    search = (real(5, n, d), real(5, n, d), real(5, n, 3).round())
    slopes = real(7, n, d) * (2 * real(n, 1)).exp()
    weights = (0.02, 0.0, -0.01, 0.03, -0.05, 0.04, -0.03)
    batch = (real(n, d), real(n, d), times(), times(), whole(9), whole(9), whole(Phase.DONE))
    kept = (real(2, n // 2, d), real(2, n // 2), whole(1, 4 * (n // 2)).view(4, n // 2))
    old = (real(2, n, d), real(2, n), torch.stack((real(n).argsort(), whole(9), whole(9), whole(len(Phase)))))
    return [
        *(
            ("fill", (real(n, d).float(), *counter, whole(99), key, Stream.PROBE, distribution))
            for distribution in Distribution
        ),
        ("perturb", (real(3, n, d), real(n, d), *counter, key, Stream.CANDIDATE, 0.5)),
        *(("select", (real(n, d), real(n, d), *search, objective)) for objective in SearchObjective),
        ("combine", (real(n, d), real(n), real(n, d), times(), times(), real(7, n, d), weights[: 1 + seed % 7], 0.3)),
        ("tick", (real(n, d), times(), whole(4), whole(Phase.DONE), real(n, d), 4, 2)),
        ("trial_step", (times(), real(n, d), slopes[0], 1e-2, 1e-3)),
        ("first_step", (times(), real(n, d), slopes[0], slopes[1], 1e-2, 1e-3, 5)),
        ("control", (*batch, real(n, d), slopes, weights, 1e-2, 2e-2, 5, 0.6, 9)),
        ("partition", (whole(1), whole(1, len(Phase)), whole(len(Phase)))),
        ("regroup", (real(n, d), whole(9, 2 * n).view(2, n), *kept, *old, real(n).argsort())),
    ]
