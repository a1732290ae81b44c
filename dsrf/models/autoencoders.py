"""Frozen autoencoders. A spec names one by its checksum, and its weights lie once beside the models that share it."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from dsrf.devices import has_bf16, is_out_of_memory
from dsrf.errors import InputError
from dsrf.models.factories import build_diffusers, call_factory, is_trusted
from dsrf.models.weights import load_weights
from dsrf.settings import settings
from dsrf.store.formats import Format
from dsrf.store.tensors import digest, read_tensors, write_tensors

FACTORY = "factory"
KINDS = ("AutoencoderKL", "AutoencoderTiny", "VQModel")

_FORMAT = Format("autoencoder", 1)
_opened: dict[str, "Autoencoder"] = {}  # By checksum, so that a process holds each once.


@settings
class AutoencoderSpec:
    """The flow's latents are `(z - shift) * scale`, where `z` is what the module's own decoder takes."""

    source: str
    """Its name, or the MODULE:FUNCTION that builds it."""
    kind: str
    """One of diffusers' classes, or "factory"."""
    config: str
    """That class's settings, as JSON."""
    scale: tuple[float, ...]
    shift: tuple[float, ...]
    range: tuple[float, float]
    """Black and white in the module's own pictures."""
    sha256: str

    @classmethod
    def of(cls, module: nn.Module, source: str, **conventions: Any) -> "AutoencoderSpec":
        """The spec of a trained module, which stays open under it."""
        checksum = digest(module.float().state_dict(), {key: conventions[key] for key in ("scale", "shift", "range")})
        spec = cls(source, sha256=checksum, **conventions)
        _opened[checksum] = Autoencoder(module, spec)
        return spec

    @property
    def module(self) -> "Autoencoder":
        if self.sha256 not in _opened:
            raise InputError(f"The autoencoder {self.source} is not open. Open its model with dsrf.load_model.")
        return _opened[self.sha256]

    def save_beside(self, model: Path) -> None:
        if not (path := self._path_beside(model)).exists():
            write_tensors(path, _FORMAT, self.module.inner.state_dict(), {})

    def open_beside(self, model: Path, trust_code: bool) -> None:
        if self.sha256 in _opened:
            return
        if not (path := self._path_beside(model)).is_file():
            raise InputError(
                f"{model} decodes with the autoencoder {self.source}, whose weights are missing from {path}. Keep the "
                "folder `autoencoders` beside the model, or repeat the command that made the base model."
            )
        if self.kind == FACTORY and not is_trusted(trust_code):
            raise InputError(
                f"This model's autoencoder is built by importing and calling {self.source}, which can run any code. If "
                "you trust it, pass --trust-code (from Python, trust_code=True) or set DSRF_TRUST_CODE=1."
            )
        module = (
            call_factory(self.source) if self.kind == FACTORY else build_diffusers(self.kind, json.loads(self.config))
        )
        load_weights(module, read_tensors(path, _FORMAT)[0], f"Use the autoencoder's code that {model} was saved with.")
        _opened[self.sha256] = Autoencoder(module.float(), self)

    def _path_beside(self, model: Path) -> Path:
        return model.parent / "autoencoders" / f"{self.sha256[:16]}.safetensors"


class Autoencoder(nn.Module):
    """Maps the flow's latents to and from pictures `(C, H, W)` in [-1, 1]."""

    def __init__(self, inner: nn.Module, spec: AutoencoderSpec) -> None:
        super().__init__()
        self.inner, self.range = inner, spec.range
        self.scale, self.shift = (
            nn.Buffer(torch.tensor(values).view(-1, 1, 1), persistent=False) for values in (spec.scale, spec.shift)
        )
        self._channels_last = True
        self.cpu().eval().requires_grad_(False)

    @property
    def can_encode(self) -> bool:
        return hasattr(self.inner, "encode") or hasattr(self.inner, "encoder")

    def forward(self, latents: Tensor) -> Tensor:
        """The pictures, unclipped."""
        decode = getattr(self.inner, "decode", None) or getattr(self.inner, "decoder", self.inner)
        (low, high), pictures = self.range, _tensor_in(decode(latents / self.scale + self.shift)).float()
        return pictures if self.range == (-1, 1) else (pictures - low) * (2 / (high - low)) - 1

    def encode(self, pictures: Tensor) -> Tensor:
        """A variational encoder gives its mean."""
        (low, high), encode = self.range, getattr(self.inner, "encode", None) or self.inner.get_submodule("encoder")
        return (_tensor_in(encode((pictures + 1) * ((high - low) / 2) + low)).float() - self.shift) * self.scale

    def run(self, work: Callable[[Tensor], Tensor], values: Tensor, rows: int, rough: bool = False) -> Tensor:
        """`work` on so many `rows` at a time, in the fastest layout, and if `rough` in bf16 where that is fast."""
        self.to(values.device)
        with torch.autocast(values.device.type, torch.bfloat16, enabled=rough and has_bf16(values.device)):
            return torch.cat([self._in_fast_layout(work, part) for part in values.split(rows)]).contiguous()

    def _in_fast_layout(self, work: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        if self._channels_last:
            try:
                return work(values.to(memory_format=torch.channels_last))
            except RuntimeError as error:
                if is_out_of_memory(error):
                    raise
                self._channels_last = False  # Its code calls `view`. Any other fault comes again below.
        return work(values.contiguous())


def _tensor_in(output: Any) -> Tensor:
    """A tensor, the first of a tuple, or what diffusers' output classes and distributions hold."""
    for field in ("latent_dist", "latents", "sample", "mean"):
        if not isinstance(output, Tensor) and not callable(inner := getattr(output, field, len)):
            output = inner
    return output[0] if isinstance(output, tuple | list) else output
