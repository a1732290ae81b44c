"""What the readers of all layouts share."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor, nn

from dsrf.errors import InputError
from dsrf.importing.checkpoint import Checkpoint
from dsrf.importing.schedulers import Scheduler
from dsrf.models.inputs import Input, class_input
from dsrf.models.model import Model
from dsrf.models.networks import Diffusers, External
from dsrf.models.networks.adapter import Adapter
from dsrf.models.spec import ModelSpec
from dsrf.models.weights import copy_network


@dataclass(frozen=True)
class Imported:
    """A network with its weights loaded, and where they came from."""

    layout: str
    spec: ModelSpec
    network: nn.Module
    checkpoint: Checkpoint | None = None
    key: str = ""
    scheduler: Scheduler | None = None
    """That of a diffusers folder."""

    def model(self) -> Model:
        """A copy of the network as a model, frozen and in evaluation mode."""
        return Model(self.spec, copy_or_refuse(self.network)).eval().requires_grad_(False)

    def read_with(self, **changes: Any) -> Self:
        """The same module and weights behind an adapter with other settings."""
        assert isinstance(self.spec.network, External | Diffusers) and isinstance(self.network, Adapter)
        settings = replace(self.spec.network, **changes)
        network = settings.adapt(self.network.inner)
        return replace(self, spec=replace(self.spec, network=settings), network=network)


def copy_or_refuse(module: nn.Module) -> nn.Module:
    try:
        return copy_network(module)
    except Exception as error:
        raise InputError(
            f"Training keeps an EMA copy of the network, but copy.deepcopy raised {error!r}. "
            "Remove from the module what cannot be copied."
        ) from error


def numbered_classes(count: int | None) -> tuple[Input, ...]:
    """The inputs of a network that takes the number of one of `count` classes."""
    return class_input([str(number) for number in range(count or 0)])


def renamed(tensors: Mapping[str, Tensor], prefixes: Mapping[str, str]) -> dict[str, Tensor]:
    """`tensors` with each layer's name replaced as `prefixes` says. Names of other layers are kept."""
    parts = ((name.rpartition("."), tensor) for name, tensor in tensors.items())
    return {f"{prefixes.get(layer, layer)}{dot}{leaf}": tensor for (layer, dot, leaf), tensor in parts}
