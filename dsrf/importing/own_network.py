"""The user's own network: one that a factory builds, or a module in hand."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from dsrf.errors import InputError
from dsrf.importing.checkpoint import Checkpoint, Weights
from dsrf.importing.imported import Imported
from dsrf.importing.inputs import read_inputs, with_conventions
from dsrf.importing.names import plain_name
from dsrf.importing.options import ImportSettings
from dsrf.importing.schedulers import flow_time, read_diffusion
from dsrf.models.networks import External
from dsrf.models.spaces import Array, Points
from dsrf.models.spec import ModelSpec
from dsrf.models.weights import require_fit
from dsrf.progress import warn


def adapt(module: nn.Module, settings: ImportSettings, checkpoint: Checkpoint | None = None) -> Imported:
    """`module` as a dsrf network, with the weights of `checkpoint` or else its own."""
    settings.refuse("heads", layout="a network of your own")
    _require_storable(module)
    diffusion = read_diffusion(settings)
    call, space, inputs = read_inputs(settings)
    inputs, conventions = with_conventions(inputs, settings)
    conditional = bool(settings.classes or settings.condition)
    spec = External(settings.factory, call, diffusion=diffusion, conditional=conditional, conventions=conventions)
    if not diffusion:
        time_scale, noise_at = flow_time(settings, None)
        spec = replace(spec, time_scale=time_scale, noise_at=noise_at)
    elif isinstance(space, Array | Points):
        space = replace(space, limits=diffusion.limits)
    model_spec, network = ModelSpec(spec, space, inputs=inputs), spec.adapt(module)
    if checkpoint is None:
        return Imported("module", model_spec, network)
    if not diffusion and settings.predicts is None and checkpoint.schedule() is not None:
        warn(
            "The checkpoint holds a diffusion model's noise schedule, but its network is read as a flow. If it is "
            f"none, import it again with --predicts noise (or data, or v) --schedule {checkpoint.path}."
        )
    return Imported("factory", model_spec, network, checkpoint, _load(module, checkpoint, settings.weights))


def _require_storable(module: nn.Module) -> None:
    if next(module.parameters(), None) is None:
        raise InputError(
            f"{type(module).__name__} has no parameters, so it cannot be retrained. Give the network, and keep its "
            "layers in attributes or in an nn.ModuleList."
        )
    for name, value in module.state_dict(keep_vars=True).items():
        if not isinstance(value, Tensor):
            raise InputError(
                f"The network's state holds a {type(value).__name__}, {name}, and a model file holds only tensors. "
                "Set that value in the factory, or keep it in a buffer."
            )


def _load(module: nn.Module, checkpoint: Checkpoint, choice: str) -> str:
    """Load the chosen weights, and return the key that they lay under."""
    # The factory may wrap the trained network to fix its call, so the file may describe one of its submodules.
    checkpoint.adopt_names([plain_name(name) for core in cores(module) for name in core.state_dict(keep_vars=True)])
    core = max(cores(module), key=lambda candidate: checkpoint.copies(trained_names(candidate))[1])
    load = partial(
        _load_into, core, remedy=f"Make the factory build the network that {checkpoint.path} was saved from."
    )
    parameters = [plain_name(name) for name, _ in core.named_parameters()]
    key, weights = checkpoint.select(trained_names(core), choice, parameters, require_usable=load)
    load(weights)
    return key


def _load_into(core: nn.Module, weights: Weights, remedy: str) -> None:
    state = core.state_dict(keep_vars=True)
    wanted = {plain_name(name): tensor for name, tensor in state.items()}
    # A tied weight has several names, but safetensors and an EMA store it under the first alone.
    stored = {id(wanted[name]): weights[name] for name in reversed(wanted) if name in weights}
    weights = weights | {name: stored[id(tensor)] for name, tensor in wanted.items() if id(tensor) in stored}
    try:
        require_fit(wanted, weights, remedy)
    except InputError:
        if not _converts(core, weights):
            raise
    else:
        core.load_state_dict({name: weights[plain_name(name)] for name in state})


@torch.no_grad()
def _converts(core: nn.Module, weights: Weights) -> bool:
    """Whether the module's own loading code, which may know older names, fills every weight from `weights`."""
    parameters = [weight for weight in core.parameters() if weight.is_floating_point() and not is_lazy(weight)]
    for weight in parameters:
        weight.fill_(torch.nan)
    try:
        core.load_state_dict(dict(weights))
    except Exception:
        return False
    return not any(weight.isnan().any() for weight in parameters)


def cores(module: nn.Module) -> Iterator[nn.Module]:
    """`module`, then each deeper submodule that still holds all of its parameters."""
    total = len(list(module.parameters()))
    return (inner for inner in module.modules() if len(list(inner.parameters())) == total)


def trained_names(module: nn.Module) -> list[str]:
    parameters = dict(module.named_parameters())
    trained = [name for name, parameter in parameters.items() if parameter.requires_grad]
    return [plain_name(name) for name in trained or parameters]
