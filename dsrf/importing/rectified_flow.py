"""Checkpoints of gnobitab/RectifiedFlow, read into dsrf's NCSN++.

That network numbers its modules under `all_modules` in the order in which they run.
"""

from collections.abc import Iterator
from itertools import count

from torch import Tensor, nn

from dsrf.errors import InputError
from dsrf.importing.checkpoint import Checkpoint, Weights, under
from dsrf.importing.imported import Imported, renamed
from dsrf.importing.options import ImportSettings
from dsrf.models.networks import Ncsnpp
from dsrf.models.networks.unet import level_sides
from dsrf.models.networks.unet_blocks import Attention, ResidualBlock
from dsrf.models.spec import ModelSpec
from dsrf.models.weights import load_weights

_REMEDY = (
    "Of Rectified Flow's networks, dsrf knows the DDPM++ form of its CIFAR-10 checkpoints. For another, build it with "
    "that project's code: --factory MODULE:FUNCTION --shape C,H,W --call x,t --time-scale 999."
)
_LAYERS: dict[type, dict[str, str]] = {
    ResidualBlock: {
        "GroupNorm_0": "norm1",
        "Conv_0": "conv1",
        "Dense_0": "time",
        "GroupNorm_1": "norm2",
        "Conv_1": "conv2",
        "Conv_2": "shortcut",
    },
    Attention: {"GroupNorm_0": "norm", "NIN_0": "query", "NIN_1": "key", "NIN_2": "value", "NIN_3": "out"},
}
_FIRST_BLOCK = 3  # After the embedding's two layers and the first convolution.
MARKS = (f"all_modules.{_FIRST_BLOCK + 1}.GroupNorm_0.weight",)


def read(checkpoint: Checkpoint, stored: Weights, settings: ImportSettings) -> Imported:
    settings.require_plain_flow("heads", layout="a Rectified Flow checkpoint")
    if "all_modules.0.W" in stored:
        raise InputError(f"{checkpoint.path} has the Fourier time embedding of the 256-pixel models. {_REMEDY}")
    key, weights = checkpoint.select([name for name in stored if name.startswith("all_modules.")], settings.weights)
    weights.pop("sigmas", None)
    try:
        width, colours = weights["all_modules.2.weight"].shape[:2]
        blocks, levels = _levels(weights)
    except LookupError as error:
        raise InputError(f"{checkpoint.path} is an NCSN++ of an unknown form. {_REMEDY}") from error
    space = settings.images(colours, usual_size=(32, 32))
    sides = level_sides(space.shape[2], len(levels))
    spec = Ncsnpp(
        width=width,
        multipliers=tuple(max(channels // width, 1) for channels, _ in levels),
        blocks=blocks,
        attention=tuple(side for side, (_, attends) in zip(sides, levels, strict=True) if attends),
        t_min=1e-3,
    )
    network = spec.build(space.shape)
    load_weights(network, renamed(dict(_as_linear(weights)), dict(_layer_names(network))), _REMEDY)
    return Imported("rectified-flow", ModelSpec(spec, space), network, checkpoint, key)


def _levels(weights: dict[str, Tensor]) -> tuple[int, list[tuple[int, bool]]]:
    """The blocks in a level, and each level's channels and whether it attends, read off the way down."""
    stages: list[tuple[int, bool]] = []
    halvings = []
    for index in count(_FIRST_BLOCK):
        module = under(f"all_modules.{index}.", weights)
        if "NIN_0.W" in module:
            stages[-1] = (stages[-1][0], True)
            continue
        outputs, inputs = module["Conv_0.weight"].shape[:2]
        # The way up starts where a block takes more channels than the one before it gave.
        if stages and inputs != stages[-1][0]:
            break
        # Only a block that resizes has a shortcut convolution between equal channel counts.
        if inputs == outputs and "Conv_2.weight" in module:
            halvings.append(len(stages))
        stages.append((outputs, False))
    way_down = stages[:-2]  # The last two are the middle.
    blocks = halvings[0] if halvings else len(way_down)
    return blocks, way_down[:: blocks + 1]


def _as_linear(weights: dict[str, Tensor]) -> Iterator[tuple[str, Tensor]]:
    """A NIN layer is a linear layer that stores `W` as (inputs, outputs)."""
    for name, tensor in weights.items():
        if name.endswith(".W"):
            yield name.removesuffix("W") + "weight", tensor.t()
        else:
            yield name.removesuffix("b") + "bias" if name.endswith(".b") else name, tensor


def _layer_names(network: nn.Module) -> Iterator[tuple[str, str]]:
    """Each layer's name there and here."""
    blocks = [(name, _LAYERS[type(module)]) for name, module in network.named_modules() if type(module) in _LAYERS]
    for index, name in enumerate(["embedding.first", "embedding.second", "first"]):
        yield f"all_modules.{index}", name
    for index, (name, layers) in enumerate(blocks, _FIRST_BLOCK):
        yield from ((f"all_modules.{index}.{theirs}", f"{name}.{ours}") for theirs, ours in layers.items())
    for index, name in enumerate(["norm", "last"], _FIRST_BLOCK + len(blocks)):
        yield f"all_modules.{index}", name
