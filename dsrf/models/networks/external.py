"""Networks whose code lives outside dsrf, each behind an adapter to dsrf's `v(t, x)`."""

from typing import Any, Literal

from torch import nn

from dsrf.errors import InputError
from dsrf.models.factories import build_diffusers, call_factory, is_trusted
from dsrf.models.networks.adapter import Adapter
from dsrf.models.networks.calling import Conventions
from dsrf.models.networks.conditioning import Inputs
from dsrf.models.networks.diffusion import Diffusion
from dsrf.models.spaces import Raw
from dsrf.schema.inputs import LABEL
from dsrf.settings import Positive, added, settings, tag

DIT = "DiTTransformer2DModel"


@settings
class External:
    """Any PyTorch module, as `dsrf import` records it."""

    factory: str | None = None
    """MODULE:FUNCTION, which returns the module. None for a module that was handed over in Python."""
    call: str = "t,x"
    """The module's arguments in order, as `--call` takes them."""
    time_scale: Positive = 1.0
    """The module's time runs between 0 and this."""
    noise_at: Literal[0, 1] = 0
    """The end of the module's time at which the noise lies."""
    name: Literal["external"] = tag("external")
    diffusion: Diffusion | None = added(None)
    """For a diffusion model, in place of `time_scale` and `noise_at`: what it predicts, and under which schedule."""
    conditional: bool = added(False)
    """The module takes the class's number, or a condition, as a third argument."""
    checkpointed: bool = added(False)
    """The module uses a form of activation checkpointing that allows only one plain backward pass."""
    conventions: Conventions | None = added(None)
    """One-hot classes, the values that mean "no condition", and guidance."""

    def build(self, shape: tuple[int, ...], inputs: Inputs = (), trust_code: bool = False) -> nn.Module:
        _require_taken([one for one in inputs if not isinstance(one.codec, Raw)], self.conditional)
        if self.factory is None:
            raise InputError(
                "This model was made from a PyTorch module in Python, so its file holds the weights but not the "
                "code. Hand over such a module again: dsrf.load_model(path, module=MyNetwork()). To use it from the "
                "command line, import it with --factory."
            )
        # The factory's name came from a file, and not from the user.
        if not is_trusted(trust_code):
            raise InputError(
                f"This model's network is built by importing and calling {self.factory}, which can run any code. If "
                "you trust it, pass --trust-code (from Python, trust_code=True) or set DSRF_TRUST_CODE=1."
            )
        return self.adapt(call_factory(self.factory))

    def adapt(self, module: nn.Module) -> Adapter:
        time = (self.time_scale, self.noise_at, self.diffusion)
        return Adapter(module, self.call, *time, self.checkpointed, self.conventions)


@settings
class Diffusers:
    """A `UNet2DModel` or a DiT of the diffusers library, as `dsrf import` records it."""

    config: dict[str, Any]
    """The contents of its config.json."""
    time_scale: Positive = 1000.0
    """Its time runs between 0 and this."""
    noise_at: Literal[0, 1] = 1
    """The end of its time at which the noise lies."""
    name: Literal["diffusers"] = tag("diffusers")
    diffusion: Diffusion | None = added(None)
    """For a diffusion model, in place of `time_scale` and `noise_at`: what it predicts, and under which schedule."""
    conventions: Conventions | None = added(None)
    """The label that means "no class", and guidance."""
    kind: str = added("UNet2DModel")
    """Its class."""

    def build(self, shape: tuple[int, ...], inputs: Inputs = ()) -> Adapter:
        takes_class = self.kind == DIT or any(map(self.config.get, ("num_class_embeds", "class_embed_type")))
        _require_taken(inputs, takes_class and all(one.name == LABEL for one in inputs))
        module = build_diffusers(self.kind, self.config)
        for layer in module.modules():
            if type(layer).__name__ == "LabelEmbedding":  # In training, it would hide classes that the pairs had.
                layer.dropout_prob = 0  # type: ignore[assignment]
        return self.adapt(module)

    def adapt(self, module: nn.Module) -> Adapter:
        return Adapter(module, "x,t", self.time_scale, self.noise_at, self.diffusion, conventions=self.conventions)


def _require_taken(inputs: Inputs, conditional: bool) -> None:
    if len(inputs) > conditional:
        raise InputError(
            "This imported network takes no class labels or conditions. Do without, or use one of dsrf's own."
        )
