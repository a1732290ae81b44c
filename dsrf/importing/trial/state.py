"""Trials of what a network holds: whether a copy has all of it, and whether a model file would."""

from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from dsrf.errors import InputError
from dsrf.importing.trial.probe import probe
from dsrf.models.model import Model
from dsrf.models.networks import External
from dsrf.models.networks.adapter import plain_tensors
from dsrf.progress import warn


def try_state(model: Model, original: nn.Module) -> None:
    """`model` holds a copy of `original`."""
    with _TensorsUsed() as used:
        model(*probe(model))
    if shared := [name for name, weight in original.named_parameters() if id(weight) in used.tensors]:
        raise InputError(
            f"A copy of the network still uses the original's {shared[0].removeprefix('inner.')}, so training would "
            "change the wrong weights. A lambda, a hook or an inner function that refers to `self` does this. Make it "
            "a method, or a module."
        )
    own = set(map(id, model.parameters()))
    if any(isinstance(tensor, nn.Parameter) and key not in own for key, tensor in used.tensors.items()):
        warn(
            "The network uses weights that are not among its parameters(), so reflow will not train them and a model "
            "file will not hold them. Keep its layers in attributes or in an nn.ModuleList, not in a plain list."
        )
    assert isinstance(model.spec.network, External)
    # With a factory, a new process shows whether such tensors come out the same.
    unsaved = [name for name, tensor in unsaved_tensors(model) if id(tensor) in used.tensors]
    if unsaved and not model.spec.network.factory:
        warn(
            f"A model file will not hold {', '.join(unsaved[:3])}, outside the network's state_dict. The module that "
            "you give to load_model must have the same values there. If they are random, use register_buffer."
        )


def unsaved_tensors(model: Model) -> Iterator[tuple[str, Tensor]]:
    """The tensors that the user's module holds outside its `state_dict`."""
    inner = model.network.get_submodule("inner")
    saved = inner.state_dict()
    yield from ((name, buffer) for name, buffer in inner.named_buffers() if name not in saved)
    for prefix, module in inner.named_modules():
        yield from ((f"{prefix}.{name}".lstrip("."), tensor) for name, tensor in plain_tensors(module).items())


class _TensorsUsed(TorchFunctionMode):
    def __init__(self) -> None:
        self.tensors: dict[int, Tensor] = {}  # Holding them keeps their ids from being used again.
        self._made: dict[int, Tensor] = {}

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for argument in (*args, *(kwargs or {}).values()):
            for value in argument if isinstance(argument, list | tuple) else (argument,):
                if isinstance(value, Tensor) and id(value) not in self._made:
                    self.tensors[id(value)] = value
        result = func(*args, **kwargs or {})
        if isinstance(result, Tensor) and id(result) not in self.tensors:
            self._made[id(result)] = result
        return result
