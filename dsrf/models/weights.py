"""Putting stored weights into a network."""

from collections.abc import Mapping

from torch import Tensor, nn

from dsrf.errors import InputError

_LISTED = 8


def require_fit(wanted: Mapping[str, Tensor], found: Mapping[str, Tensor], remedy: str) -> None:
    """Raise an `InputError` that lists the keys on which a network's and a file's tensors disagree, if any."""
    problems = {
        "missing from the file": [name for name in wanted if name not in found],
        "not in the network": [name for name in found if name not in wanted],
        "of another shape": [
            f"{name}: {list(found[name].shape)} in the file, {list(tensor.shape)} in the network"
            for name, tensor in wanted.items()
            if name in found and found[name].shape != tensor.shape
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
