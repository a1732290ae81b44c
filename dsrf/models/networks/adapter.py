"""Someone else's module behind dsrf's `v(t, x, context)`."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from dsrf.errors import InputError
from dsrf.models.inputs import Context, InputBatch
from dsrf.models.networks.checkpointing import call_checkpointed
from dsrf.models.networks.conditioning import NO_CONTEXT, InputEncoder, full_precision
from dsrf.models.networks.diffusion import Diffusion, DiffusionFlow

Call = Literal["t,x", "x,t"]


class Adapter(InputEncoder):
    """`v(t, x)` from a diffusion model, or from a flow that gives `dx/ds` at its own time `s`.

    That time is `s = t`, or `s = 1 - t` with the noise at 1.
    """

    def __init__(
        self,
        inner: nn.Module,
        call: Call,
        time_scale: float,
        noise_at: int,
        diffusion: Diffusion | None = None,
        checkpointed: bool = False,
    ) -> None:
        super().__init__()
        self.inner = inner._apply(_single_precision)
        self.call, self.time_scale, self.noise_at = call, time_scale, noise_at
        self.checkpointed = checkpointed
        self.diffusion = None if diffusion is None else DiffusionFlow(diffusion)
        self.cpu()
        frozen = [name for name, parameter in self.named_parameters() if not parameter.requires_grad]
        # A module that is frozen whole was frozen for sampling, which says nothing of its design.
        self.frozen_names = frozen if len(frozen) < len(list(self.parameters())) else []

    def encode(self, inputs: InputBatch) -> Context:
        """The module takes each input's states as a further argument."""
        return inputs.states

    def forward(self, t: Tensor, x: Tensor, context: Context = NO_CONTEXT) -> Tensor:
        predict: Callable[[Tensor, Tensor], Tensor] = partial(self.predict, context=context)
        if self.checkpointed:
            predict = partial(call_checkpointed, self.inner, predict)
        t = t.expand(x.shape[0])
        if self.diffusion is not None:
            return self.diffusion(predict, t, x)
        velocity = predict((1 - t if self.noise_at else t) * self.time_scale, x)
        return -velocity if self.noise_at else velocity

    def predict(self, time: Tensor, x: Tensor, context: Context = NO_CONTEXT) -> Tensor:
        """The module's own prediction, at its own time."""
        # Copies, since the module may change its arguments in place or call `view` on them.
        tensors = (time, x, *context.values())
        time, state, *inputs = (tensor.clone(memory_format=torch.contiguous_format) for tensor in tensors)
        arguments = (time, state) if self.call == "t,x" else (state, time)
        # A network for points mostly feeds the bare time to a linear layer, where autocast would round it.
        with full_precision(x.device) if x.dim() == 2 else nullcontext():
            output = self.inner(*arguments, *inputs)
        prediction = _prediction_in(output, x).to(x.dtype)
        if self.diffusion is not None and prediction.dim() > 1 and prediction.shape[1] == 2 * x.shape[1]:
            prediction = prediction[:, : x.shape[1]]  # The rest is a learned variance, which a flow has no use for.
        if prediction.shape != x.shape:
            raise InputError(
                f"For a state of shape {tuple(x.shape)} the network returned shape {tuple(prediction.shape)}. Check "
                "--shape and --call, and for a diffusion model with a learned variance give --predicts."
            )
        return prediction

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def moved(tensor: Tensor) -> Tensor:
            # Declines channels-last, under which any `.view` in the module's code would fail.
            return fn(tensor) if is_lazy(tensor) or tensor.layout != torch.strided else fn(tensor).contiguous()

        for module in self.inner.modules():  # PyTorch would leave a tensor that is no buffer on its old device.
            vars(module).update({name: moved(value) for name, value in plain_tensors(module).items()})
        return super()._apply(moved, recurse)


def plain_tensors(module: nn.Module) -> dict[str, Tensor]:
    """The module's own tensors that are neither parameters nor buffers, nor computed from parameters."""
    return {name: value for name, value in vars(module).items() if isinstance(value, Tensor) and value.is_leaf}


def _single_precision(tensor: Tensor) -> Tensor:
    if tensor.is_complex():
        return tensor.to(torch.complex64)
    return tensor.float() if tensor.is_floating_point() else tensor


def _prediction_in(output: Any, x: Tensor) -> Tensor:
    """A tensor, the first of a tuple, or the field of a dictionary or an object that is called `sample` or fits `x`."""
    if isinstance(output, tuple | list) and output:
        output = output[0]
    if isinstance(output, Tensor):
        return output
    fields = output if isinstance(output, Mapping) else getattr(output, "__dict__", {})
    if isinstance(sample := fields.get("sample", getattr(output, "sample", None)), Tensor):
        return sample
    tensors = [value for value in fields.values() if isinstance(value, Tensor)]
    fitting = [value for value in tensors if value.shape[1:] == x.shape[1:]] or tensors
    if len(fitting) != 1:
        holding = f" with the fields {', '.join(map(str, fields))}" if fields else ""
        raise InputError(
            f"The network returned a {type(output).__name__}{holding}, and dsrf cannot tell its prediction from that. "
            "Wrap it in a module that returns the one tensor."
        )
    return fitting[0]
