"""A network's weights: loading them, copying them, and telling which of them train."""

import copy
from collections.abc import Mapping
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from dsrf.errors import InputError

_LISTED = 8

M = TypeVar("M", bound=nn.Module)


def require_fit(wanted: Mapping[str, Tensor], found: Mapping[str, Tensor], remedy: str) -> None:
    """Raise an `InputError` that lists the keys on which a network's and a file's tensors disagree, if any."""
    problems = {
        "missing from the file": [name for name in wanted if name not in found],
        "not in the network": [name for name in found if name not in wanted],
        "of another shape": [
            f"{name}: {list(found[name].shape)} in the file, {list(tensor.shape)} in the network"
            for name, tensor in wanted.items()
            if name in found and not is_lazy(tensor) and found[name].shape != tensor.shape
        ],
    }
    lines = []
    for kind, names in problems.items():
        if names:
            lines += [f"  {len(names)} {kind}:", *(f"    {name}" for name in names[:_LISTED])]
            lines += [f"    and {len(names) - _LISTED} more"] if len(names) > _LISTED else []
    if lines:
        raise InputError("\n".join(["The weights do not fit the network.", *lines, remedy]))


def load_weights(network: nn.Module, weights: Mapping[str, Tensor], remedy: str) -> None:
    require_fit(network.state_dict(), weights, remedy)
    network.load_state_dict(weights)


def copy_network(network: M) -> M:
    """`copy.deepcopy`, also for layers that keep a computed tensor, as `weight_norm` and pruning do."""
    memo: dict[int, Any] = {
        id(value): value.detach().clone()
        for module in network.modules()
        for value in (*vars(module).values(), *module.buffers(recurse=False))
        if isinstance(value, Tensor) and not value.is_leaf
    }
    return copy.deepcopy(network, memo)


def trainable_names(network: nn.Module) -> list[str]:
    """The parameters that training may change, in the order of `named_parameters`.

    `requires_grad` cannot tell, since a loaded model is frozen whole. A module lists in `frozen_names` those below it
    that its author froze.
    """
    frozen = {
        id(module.get_parameter(name)) for module in network.modules() for name in getattr(module, "frozen_names", ())
    }
    return [
        name
        for name, parameter in network.named_parameters()
        if id(parameter) not in frozen and (parameter.is_floating_point() or parameter.is_complex())
    ]
