"""Checkpoints of torchcfm's image U-Net, read into dsrf's ADM."""

from collections.abc import Iterator
from itertools import count, takewhile

import torch
from torch import Tensor, nn

from dsrf.importing.checkpoint import Checkpoint, Weights, under
from dsrf.importing.imported import Imported, numbered_classes, renamed
from dsrf.importing.options import ImportSettings
from dsrf.models.networks import Adm
from dsrf.models.networks.adm import Resize
from dsrf.models.networks.unet import Unet, level_sides
from dsrf.models.networks.unet_blocks import Attention, ResidualBlock
from dsrf.models.spec import ModelSpec
from dsrf.models.weights import load_weights
from dsrf.progress import note

_REMEDY = (
    "dsrf knows torchcfm's U-Net without use_scale_shift_norm, resblock_updown or learn_sigma. For another form, "
    "build it with torchcfm: --factory MODULE:FUNCTION --shape C,H,W."
)
MARKS = ("time_embed.0.weight", "input_blocks.0.0.weight", "input_blocks.1.0.in_layers.2.weight")
_LAYERS: dict[type, dict[str, str]] = {
    ResidualBlock: {
        "in_layers.0": "norm1",
        "in_layers.2": "conv1",
        "emb_layers.1": "time",
        "out_layers.0": "norm2",
        "out_layers.3": "conv2",
        "skip_connection": "shortcut",
    },
    Attention: {"norm": "norm", "qkv": "qkv", "proj_out": "out"},
    Resize: {"op": "conv", "conv": "conv"},
}
_ENDS = {
    "time_embed.0": "embedding.first",
    "time_embed.2": "embedding.second",
    "input_blocks.0.0": "first",
    "out.0": "norm",
    "out.2": "last",
}


def read(checkpoint: Checkpoint, stored: Weights, settings: ImportSettings) -> Imported:
    settings.require_plain_flow(layout="a torchcfm checkpoint")
    key, weights = checkpoint.select(list(stored), settings.weights)
    width, colours = weights["input_blocks.0.0.weight"].shape[:2]
    space = settings.images(colours, usual_size={1: (28, 28), 3: (32, 32)}.get(colours))

    way_down = list(takewhile(bool, (under(f"input_blocks.{index}.", weights) for index in count(1))))
    blocks = len(list(takewhile(lambda stage: "0.in_layers.2.weight" in stage, way_down)))
    levels = [stage for stage in way_down[:: blocks + 1] if "0.in_layers.2.weight" in stage]
    sides = level_sides(space.shape[2], len(levels))
    spec = Adm(
        width=width,
        multipliers=tuple(max(len(level["0.in_layers.2.weight"]) // width, 1) for level in levels),
        blocks=blocks,
        attention=tuple(side for side, level in zip(sides, levels, strict=True) if "1.qkv.weight" in level),
        heads=settings.heads or _usual_heads(key),
    )
    inputs = numbered_classes(len(weights.get("label_emb.weight", ())))
    network = spec.build(space.shape, inputs)
    assert isinstance(network, Unet)
    load_weights(network, _converted(weights, network), _REMEDY)
    return Imported("torchcfm", ModelSpec(spec, space, inputs=inputs), network, checkpoint, key)


def _usual_heads(key: str) -> int | None:
    from_cifar_script = key in ("net_model", "ema_model")
    usual = "64 channels a head, as torchcfm's CIFAR-10 script has" if from_cifar_script else "1, torchcfm's default"
    note(f"The weights do not show the number of attention heads. Taking {usual}. For another number, give --heads.")
    return None if from_cifar_script else 1


def _converted(theirs: dict[str, Tensor], network: Unet) -> dict[str, Tensor]:
    weights = renamed(theirs, _ENDS | dict(_layer_names(network)))
    # Their embedding has the cosines first.
    first = weights["embedding.first.weight"]
    weights["embedding.first.weight"] = first.roll(first.shape[1] // 2, dims=1)
    if (vectors := weights.pop("label_emb.weight", None)) is not None:
        weights["embedding.add_label.vectors"] = torch.cat([vectors, vectors.mean(0, keepdim=True)])
    for name, module in network.named_modules():
        if isinstance(module, Attention):
            _split_attention(weights, name, module.heads)
    return weights


def _split_attention(weights: dict[str, Tensor], name: str, heads: int) -> None:
    """Their attention is two 1D convolutions. The rows of the first run by head, then by query, key and value."""
    for leaf in ("weight", "bias"):
        if f"{name}.qkv.{leaf}" in weights and f"{name}.out.{leaf}" in weights:
            fused = weights.pop(f"{name}.qkv.{leaf}").squeeze(-1).unflatten(0, (heads, 3, -1))
            for role, rows in zip(("query", "key", "value"), fused.unbind(1), strict=True):
                weights[f"{name}.{role}.{leaf}"] = rows.flatten(0, 1)
            weights[f"{name}.out.{leaf}"] = weights[f"{name}.out.{leaf}"].squeeze(-1)


def _layer_names(network: Unet) -> Iterator[tuple[str, str]]:
    """Each layer's name there and here. They number the modules within a group of stages."""
    groups = {f"input_blocks.{index + 1}": [f"down.{index}"] for index in range(len(network.down))}
    groups["middle_block"] = ["middle"]
    for index in range(len(network.up)):  # A doubling joins the group of the block before it.
        groups.setdefault(f"output_blocks.{sum(network.takes_skip[: index + 1]) - 1}", []).append(f"up.{index}")
    for group, stages in groups.items():
        for position, (name, module) in enumerate(_blocks_in(network, stages)):
            for theirs, ours in _LAYERS[type(module)].items():
                yield f"{group}.{position}.{theirs}", f"{name}.{ours}"


def _blocks_in(network: Unet, stages: list[str]) -> Iterator[tuple[str, nn.Module]]:
    for stage in stages:
        modules = network.get_submodule(stage).named_modules(prefix=stage)
        yield from ((name, module) for name, module in modules if type(module) in _LAYERS)
