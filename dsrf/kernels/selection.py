"""The choice among a row's candidates."""

import torch
from torch import Tensor

from dsrf.kernels.codes import SearchObjective
from dsrf.kernels.dispatch import Kernel


@Kernel
def select(x: Tensor, v: Tensor, states: Tensor, velocities: Tensor, samples: Tensor, objective: int) -> None:
    """Write each row's best state to `x` `(n, d)` and its velocity to `v`.

    `states` and `velocities` are `(candidates, n, d)`. The mean of `samples` `(candidates, n, probes)` over the probes
    is the divergence that `objective` scores. The earliest of the lowest wins. A candidate whose divergence or
    velocity is not finite never does; if all are like that, the row keeps candidate 0.
    """
    # Added in order, as the extension does, so that both break a near tie alike.
    divergence = sum(samples.unbind(2), samples.new_zeros(())) / samples.shape[2]
    scores = {
        SearchObjective.ABS: divergence.abs(),
        SearchObjective.CONVERGENT: (-divergence).clamp(min=0),
        SearchObjective.SIGNED: divergence,
    }
    usable = divergence.isfinite() & velocities.isfinite().all(dim=2)
    winner = scores[SearchObjective(objective)].where(usable, torch.inf).argmin(dim=0)
    rows = torch.arange(len(x), device=x.device)
    x.copy_(states[winner, rows])
    v.copy_(velocities[winner, rows])
