"""The user's own network: one that a factory builds, or a module in hand."""

from collections.abc import Iterator

from torch import nn

from dsrf.errors import InputError
from dsrf.importing.checkpoint import Checkpoint, plain_name
from dsrf.importing.layout import Imported
from dsrf.importing.options import ImportSettings
from dsrf.models.model import ModelSpec
from dsrf.models.networks import External
from dsrf.models.weights import require_fit


def adapt(module: nn.Module, settings: ImportSettings, checkpoint: Checkpoint | None = None) -> Imported:
    """`module` as a dsrf network, with the weights of `checkpoint` or else its own."""
    settings.refuse("heads", layout="a network of your own")
    if next(module.parameters(), None) is None:
        raise InputError(f"{type(module).__name__} has no parameters, so it cannot be retrained. Give the network.")
    spec = External(settings.factory, settings.call, settings.time_scale or 1.0, settings.noise_at or 0)
    model_spec, network = ModelSpec(spec, settings.space()), spec.adapt(module)
    if checkpoint is None:
        return Imported("module", model_spec, network)
    return Imported("factory", model_spec, network, checkpoint.path, _load(module, checkpoint, settings.weights))


def _load(module: nn.Module, checkpoint: Checkpoint, choice: str) -> str:
    """Load the chosen weights, and return the key that they lay under."""
    # The factory may wrap the trained network to fix its call, so the file may describe one of its submodules.
    core = max(_cores(module), key=lambda candidate: checkpoint.copies(_trained_names(candidate))[1])
    key, weights = checkpoint.select(_trained_names(core), choice)
    state = core.state_dict(keep_vars=True)
    wanted = {plain_name(name): tensor for name, tensor in state.items()}
    # A tied weight has several names, but safetensors and an EMA store it under the first alone.
    stored = {id(wanted[name]): weights[name] for name in reversed(wanted) if name in weights}
    weights |= {name: stored[id(tensor)] for name, tensor in wanted.items() if id(tensor) in stored}
    require_fit(wanted, weights, f"Make the factory build the network that {checkpoint.path} was saved from.")
    core.load_state_dict({name: weights[plain_name(name)] for name in state})
    return key


def _cores(module: nn.Module) -> Iterator[nn.Module]:
    """`module`, then each deeper submodule that still holds all of its parameters."""
    total = len(list(module.parameters()))
    return (inner for inner in module.modules() if len(list(inner.parameters())) == total)


def _trained_names(module: nn.Module) -> list[str]:
    parameters = dict(module.named_parameters())
    trained = [name for name, parameter in parameters.items() if parameter.requires_grad]
    return [plain_name(name) for name in trained or parameters]
