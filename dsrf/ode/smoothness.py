"""Whether a velocity has a useful second derivative, read from the graph of a forward pass."""

from collections import defaultdict

from torch import Tensor
from torch.autograd.graph import Node, get_gradient_edge

from dsrf.errors import InputError

# As autograd names their nodes, before "Backward". ReLU6 is a Hardtanh.
_PIECEWISE_LINEAR = {"Relu", "LeakyRelu", "PreluKernel", "RreluWithNoise", "Threshold", "Hardtanh"}


class NotSmoothError(InputError):
    """The velocity has no useful second derivative."""


def require_smooth(v: Tensor, x: Tensor) -> None:
    """Refuse a `v` that follows from `x` through a ReLU or its like. Its divergence then changes by jumps."""
    if any(node.name().partition("Backward")[0] in _PIECEWISE_LINEAR for node in _between(x, v)):
        raise NotSmoothError(
            "The search cannot rank by gradient here: the network has a ReLU or a like activation, so its divergence "
            "changes by jumps that no gradient shows. Use the ranking 'direct' (--ranking direct), which is cheapest "
            "with --probes 1 --shared-probes."
        )


def _between(x: Tensor, v: Tensor) -> set[Node]:
    """The operations on a path from `x` to `v`. That leaves out a ReLU that sees only the time or the label."""
    consumers: dict[Node, list[Node]] = defaultdict(list)
    pending = [v.grad_fn] if v.grad_fn else []
    while pending:
        node = pending.pop()
        for source in (source for source, _ in node.next_functions if source):
            if source not in consumers:
                pending.append(source)
            consumers[source].append(node)
    reached: set[Node] = set()
    pending = [get_gradient_edge(x).node]
    while pending:
        new = set(consumers[pending.pop()]) - reached
        reached |= new
        pending.extend(new)
    return reached
