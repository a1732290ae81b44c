"""Networks whose code lives outside dsrf, each behind an adapter to dsrf's `v(t, x)`."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Literal, Self

from torch import Tensor, nn

from dsrf.errors import InputError
from dsrf.models.networks.conditioning import full_precision
from dsrf.models.networks.factories import call_factory, require_trust
from dsrf.settings import Positive, settings, tag

Call = Literal["t,x", "x,t"]


@settings
class External:
    """Any PyTorch module, as `dsrf import` records it."""

    factory: str | None = None
    """MODULE:FUNCTION, which returns the module. None for a module that was handed over in Python."""
    call: Call = "t,x"
    """The order of the module's arguments."""
    time_scale: Positive = 1.0
    """The module's time runs between 0 and this."""
    noise_at: Literal[0, 1] = 0
    """The end of the module's time at which the noise lies."""
    name: Literal["external"] = tag("external")

    def build(self, shape: tuple[int, ...], classes: int, trust_code: bool = False) -> nn.Module:
        _refuse_classes(classes)
        if self.factory is None:
            raise InputError(
                "This model was made from a PyTorch module in Python, so its file holds the weights but not the "
                "code. Hand over such a module again: dsrf.load_model(path, module=MyNetwork()). To use it from the "
                "command line, import it with --factory."
            )
        require_trust(self.factory, trust_code)
        return self.adapt(call_factory(self.factory))

    def adapt(self, module: nn.Module) -> "Adapter":
        return Adapter(module, self.call, self.time_scale, self.noise_at)


@settings
class Diffusers:
    """A `UNet2DModel` of the diffusers library, as `dsrf import` records it."""

    config: dict[str, Any]
    """The contents of its config.json."""
    time_scale: Positive = 1000.0
    """Its time runs between 0 and this."""
    noise_at: Literal[0, 1] = 1
    """The end of its time at which the noise lies."""
    name: Literal["diffusers"] = tag("diffusers")

    def build(self, shape: tuple[int, ...], classes: int) -> "Adapter":
        _refuse_classes(classes)
        try:
            from diffusers import UNet2DModel
        except ImportError as error:
            raise InputError(
                f"This network needs the diffusers library ({error}). Install it: pip install diffusers."
            ) from error
        # config.json also holds version stamps, and the settings of the EMA that saved it.
        accepted = inspect.signature(UNet2DModel.__init__).parameters
        try:
            unet: Any = UNet2DModel(**{key: value for key, value in self.config.items() if key in accepted})
        except (TypeError, ValueError, LookupError) as error:
            raise InputError(f"diffusers cannot build this UNet2DModel: {error!r}. Check its config.json.") from error
        return Adapter(unet, "x,t", self.time_scale, self.noise_at)


class Adapter(nn.Module):
    """`v(t, x)` from a module that gives `dx/ds` at its own time `s`: `s = t`, or `s = 1 - t` with the noise at 1."""

    def __init__(self, inner: nn.Module, call: Call, time_scale: float, noise_at: int) -> None:
        super().__init__()
        self.inner = inner.cpu().float()
        self.call, self.time_scale, self.noise_at = call, time_scale, noise_at
        frozen = [name for name, parameter in self.named_parameters() if not parameter.requires_grad]
        # A module that is frozen whole was frozen for sampling, which says nothing of its design.
        self.frozen_names = frozen if len(frozen) < len(list(self.parameters())) else []

    def forward(self, t: Tensor, x: Tensor, label: Tensor | None = None) -> Tensor:
        time = ((1 - t if self.noise_at else t) * self.time_scale).expand(x.shape[0]).contiguous()
        x = x.contiguous()
        # A network for points mostly feeds the bare time to a linear layer, where autocast would round it.
        with full_precision(x.device) if x.dim() == 2 else nullcontext():
            output = self.inner(time, x) if self.call == "t,x" else self.inner(x, time)
        # diffusers wraps its result in an object that also indexes like a tuple.
        velocity = (output if isinstance(output, Tensor) else output[0]).to(x.dtype)
        return -velocity if self.noise_at else velocity

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Declines channels-last, under which any `.view` in the module's code would fail.
        return super()._apply(lambda tensor: fn(tensor).contiguous(), recurse)


def _refuse_classes(classes: int) -> None:
    if classes:
        raise InputError("An imported network takes no class labels. Train without labels, or use one of dsrf's own.")
