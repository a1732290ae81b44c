"""What the readers of all layouts share."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor, nn

from dsrf.models.model import ModelSpec


@dataclass(frozen=True)
class Imported:
    """A network with its weights loaded, and where they came from."""

    layout: str
    spec: ModelSpec
    network: nn.Module
    file: Path | None = None
    key: str = ""


def renamed(tensors: Mapping[str, Tensor], prefixes: Mapping[str, str]) -> dict[str, Tensor]:
    """`tensors` with each layer's name replaced as `prefixes` says. Names of other layers are kept."""
    parts = ((name.rpartition("."), tensor) for name, tensor in tensors.items())
    return {f"{prefixes.get(layer, layer)}{dot}{leaf}": tensor for (layer, dot, leaf), tensor in parts}
