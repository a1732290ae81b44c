"""Feature extractors: frozen, differentiable maps from images in [-1, 1] to the vectors that scores compare."""

import io
import re
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from dsrf.errors import InputError
from dsrf.metrics.weights import Weights, dinov2_for_timm, download, explained, read_weights, require

_MAX_PIXEL_VALUES = 1024
_INCEPTION_SIZE = 299
_DINOV2_SIZE = 224
_RESNET18, _RESNET18_SIZE = "timm:resnet18.a1_in1k", 64


class Extractor(nn.Module):
    """float `(n, C, H, W)` in [-1, 1] becomes `(n, F)`. `name` goes into each score's name."""

    def __init__(self, name: str, size: int | None) -> None:
        super().__init__()
        self.name, self.size = name, size

    def train(self, mode: bool = True) -> "Extractor":
        return super().train(False)  # Inside a loss that is being trained, batch statistics must stay frozen.


class _Pixels(Extractor):
    """The pixels, averaged over the smallest square blocks that leave at most 1,024 values."""

    def forward(self, images: Tensor) -> Tensor:
        _, channels, height, width = images.shape
        block = 1
        while block < max(height, width) and channels * -(height // -block) * -(width // -block) > _MAX_PIXEL_VALUES:
            block += 1
        return functional.avg_pool2d(images, (min(block, height), min(block, width)), ceil_mode=True).flatten(1)


def _resize(images: Tensor, size: tuple[int, int]) -> Tensor:
    return functional.interpolate(images, size, mode="bilinear", antialias=max(images.shape[2:]) > size[0])


class _Network(Extractor):
    """Resizes with no crop, then gives `network` the values `(pixel - mean) / std`, for pixels in [0, 1]."""

    mean: Tensor
    std: Tensor

    def __init__(
        self,
        name: str,
        size: int,
        network: nn.Module,
        mean: tuple[float, ...] = (0.5,),
        std: tuple[float, ...] = (0.5,),
        resize: Callable[..., Tensor] = _resize,
    ) -> None:
        super().__init__(name, size)
        self.network, self.resize = network, resize
        self.register_buffer("mean", torch.tensor(mean).view(-1, 1, 1))
        self.register_buffer("std", torch.tensor(std).view(-1, 1, 1))

    def forward(self, images: Tensor) -> Tensor:
        if images.shape[1] not in (1, 3):
            raise InputError(
                f"{self.name} takes grey or RGB images, and these have {images.shape[1]} channels. "
                "Use --features pixels."
            )
        pixels = self.resize((images + 1) / 2, size=(self.size, self.size)).expand(-1, 3, -1, -1)
        return self.network(((pixels - self.mean) / self.std).contiguous(memory_format=torch.channels_last))


def architecture(name: str) -> str:
    """What two names of one network share: "timm/resnet18.a1_in1k" and "resnet18" are the same judge."""
    return re.sub(r"^timm[:/]|\..*", "", name)


def load_extractor(
    name: str, weights: str | None = None, size: int | None = None, remedy: str | None = None
) -> Extractor:
    """The extractor `name`, on the CPU: "pixels", "resnet18", "fid", "inception", "dinov2", "timm:NAME" or "timm/NAME".

    `weights` is a local file to use in place of a download, and `remedy` what to advise when either fails. `size` is
    the input's side, for resnet18, dinov2 and timm models.
    """
    if name == "resnet18":
        name, size = _RESNET18, size or _RESNET18_SIZE
    from_timm = name.startswith(("timm:", "timm/"))
    if not from_timm and name not in ("pixels", "fid", "inception", "dinov2"):
        raise InputError(
            f"'{name}' is not a feature extractor. --features takes pixels, resnet18, fid (the standard InceptionV3), "
            "inception (torchvision's), dinov2, or timm:NAME such as timm:resnet18.a1_in1k."
        )
    if size is not None and not from_timm and name != "dinov2":
        raise InputError(f"--features {name} has a fixed input size. Remove eval.size, or use dinov2 or timm:NAME.")
    if name == "pixels":
        if weights is not None:
            raise InputError("eval.weights is set, but pixels need no weights. Name their network with --features.")
        return _Pixels(name, None).eval()
    # Building a network draws random weights, which must not shift the caller's random numbers.
    with torch.random.fork_rng(devices=[]), explained(name, weights, remedy):
        local = None if weights is None else read_weights(weights)
        if from_timm:
            extractor = _timm(name[len("timm:") :], local, size)
        elif name == "dinov2":
            extractor = _dinov2(local, size or _DINOV2_SIZE)
        else:
            extractor = _standard_inception(local) if name == "fid" else _torchvision_inception(local)
    extractor.eval().requires_grad_(False)
    if size is not None:
        try:
            extractor(torch.zeros(1, 3, 8, 8))
        except (RuntimeError, AssertionError) as error:
            raise InputError(f"{name} cannot take {size} pixels ({error}). Change --set eval.size={size}.") from error
    return extractor


def _torchvision_inception(weights: Weights | None) -> Extractor:
    from torchvision.models import Inception_V3_Weights, inception_v3

    weights = weights or download(Inception_V3_Weights.IMAGENET1K_V1.url)
    # `transform_input` would turn ImageNet's normalisation into [-1, 1], which the images are in already.
    network = inception_v3(weights=None, aux_logits=False, transform_input=False, init_weights=False)
    network.fc = nn.Identity()
    network.load_state_dict({key: value for key, value in weights.items() if not key.startswith(("fc.", "AuxLogits."))})
    return _Network("inception", _INCEPTION_SIZE, network)


def _standard_inception(weights: Weights | None) -> Extractor:
    port = require("torch_fidelity.feature_extractor_inceptionv3")
    # torch-fidelity unpickles a path without restriction, so it only gets tensors that were already read safely.
    safe = io.BytesIO()
    torch.save(weights or download(port.URL_INCEPTION_V3), safe)
    safe.seek(0)
    whole = port.FeatureExtractorInceptionV3("fid", ["2048"], feature_extractor_weights_path=safe)
    # Its own forward insists on uint8, which has no gradient.
    network = nn.Sequential(*(layer for layer in whole.children() if layer is not whole.fc), nn.Flatten())
    resize = partial(port.interpolate_bilinear_2d_like_tensorflow1x, align_corners=False)
    return _Network("fid", _INCEPTION_SIZE, network, (128 / 255,), (128 / 255,), resize)


def _dinov2(weights: Weights | None, size: int) -> Extractor:
    if size % 14:
        raise InputError("dinov2 reads 14-pixel patches. Use a multiple of 14, such as --set eval.size=112.")
    layers = require("timm.layers")
    if weights is None:
        hub = require("huggingface_hub")
        weights = read_weights(hub.hf_hub_download("facebook/dinov2-small", "model.safetensors"))
    weights = dinov2_for_timm(weights)
    # timm would antialias the position embedding, which moves the features away from Hugging Face's.
    weights["pos_embed"] = layers.resample_abs_pos_embed(weights["pos_embed"], [size // 14] * 2, antialias=False)
    return _timm("vit_small_patch14_dinov2", weights, size, "dinov2")


def _timm(model: str, weights: Weights | None, size: int | None, name: str | None = None) -> Extractor:
    timm = require("timm")
    try:
        config = timm.models.get_pretrained_cfg(model) if timm.is_model(model) else None
    except RuntimeError:  # A known architecture with an unknown tag.
        config = None
    if config is None:
        raise InputError(f"timm has no model '{model}'. --features takes a name from timm.list_pretrained().")
    if not weights and not config.has_weights:
        raise InputError(f"timm has no trained '{model}'. --features takes a name from timm.list_pretrained().")
    size = size or config.input_size[-1]
    network = timm.create_model(
        model,
        pretrained=True,
        num_classes=0,
        pretrained_cfg_overlay={"state_dict": weights} if weights else None,
        img_size=size if config.fixed_input_size else None,
    )
    name = name or ".".join(filter(None, [config.architecture, config.tag]))
    return _Network(f"{name}_{size}px", size, network, config.mean, config.std)
