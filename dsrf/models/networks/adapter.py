"""Someone else's module behind dsrf's `v(t, x, context)`."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from dsrf.errors import InputError
from dsrf.models.inputs import Context, InputBatch
from dsrf.models.networks.calling import PLAIN_CALLS, Conventions, bind, parse_call
from dsrf.models.networks.checkpointing import call_checkpointed
from dsrf.models.networks.conditioning import NO_CONTEXT, InputEncoder, full_precision
from dsrf.models.networks.diffusion import Diffusion, DiffusionFlow
from dsrf.schema.inputs import CONDITION, LABEL

Predictor = Callable[[Tensor, Tensor], Tensor]
"""A network's own prediction, from its own time and its own state."""

_MASK = "(mask)"  # Its key in the context, which no input can have as its name.


class Adapter(InputEncoder):
    """`v(t, x)` from a diffusion model, or from a flow that gives `dx/ds` at its own time `s`.

    That time is `s = t`, or `s = 1 - t` with the noise at 1.
    """

    def __init__(
        self,
        inner: nn.Module,
        call: str,
        time_scale: float,
        noise_at: int,
        diffusion: Diffusion | None = None,
        checkpointed: bool = False,
        conventions: Conventions | None = None,
    ) -> None:
        super().__init__()
        self.inner = inner._apply(_single_precision)
        self.arguments, self.is_plain = parse_call(call), call in PLAIN_CALLS
        self.time_scale, self.noise_at = time_scale, noise_at
        self.checkpointed, self.conventions = checkpointed, conventions or Conventions()
        for at, null in enumerate(self.conventions.nulls.values()):
            self.register_buffer(f"null_{at}", torch.tensor(null), persistent=False)
        self.diffusion = None if diffusion is None else DiffusionFlow(diffusion)
        self.cpu()
        frozen = [name for name, parameter in self.named_parameters() if not parameter.requires_grad]
        # A module that is frozen whole was frozen for sampling, which says nothing of its design.
        self.frozen_names = frozen if len(frozen) < len(list(self.parameters())) else []

    def encode(self, inputs: InputBatch) -> Context:
        """The module's further arguments. A hidden input is its null, and so is the label "any class"."""
        context, hidden, classes = dict(inputs.states), dict(inputs.hidden), self.conventions.classes
        if classes:
            label = inputs.masked(LABEL, fill=classes)
            hidden[LABEL] = label == classes
            if self.conventions.one_hot:
                context[LABEL] = (label[:, None] == torch.arange(classes, device=label.device)).float()
        for name, null in self._nulls(context).items():
            if name in hidden:
                context[name] = null.where(hidden[name].view(-1, *[1] * (null.dim() - 1)), context[name])
        return context if inputs.mask is None else context | {_MASK: inputs.mask}

    def forward(self, t: Tensor, x: Tensor, context: Context = NO_CONTEXT) -> Tensor:
        predict: Predictor = partial(self.predict, context=context)
        if self.checkpointed:
            predict = partial(call_checkpointed, self.inner, predict)
        velocity = self.velocity(predict, t.expand(x.shape[0]), x)
        return velocity.where(context[_MASK], 0) if _MASK in context else velocity

    def velocity(self, predict: Predictor, t: Tensor, x: Tensor) -> Tensor:
        if self.diffusion is not None:
            return self.diffusion(predict, t, x)
        velocity = predict((1 - t if self.noise_at else t) * self.time_scale, x)
        return -velocity if self.noise_at else velocity

    def predict(self, time: Tensor, x: Tensor, context: Context = NO_CONTEXT) -> Tensor:
        """The module's own prediction at its own time, guided as its owner guides it."""
        x = x.where(context[_MASK], 0) if _MASK in context else x
        prediction, conventions = self._call(time, x, context), self.conventions
        if conventions.guidance == 1:
            return prediction
        push = (conventions.guidance - 1) * (prediction - self._call(time, x, {**context, **self._nulls(context)}))
        if interval := conventions.interval:
            push = push.where(((time > interval[0]) & (time < interval[1])).view(-1, *[1] * (x.dim() - 1)), 0)
        return prediction + push

    def guided(self, scale: float) -> Self:
        """The same module and weights under another scale of guidance. With 1 it has none."""
        twin = copy.copy(self)
        twin.conventions = dataclasses.replace(self.conventions, guidance=scale)
        return twin

    def read_as(self, diffusion: Diffusion) -> Self:
        """The same module and weights, as a diffusion model of these settings."""
        twin = copy.copy(self)
        twin._modules = {**self._modules, "diffusion": DiffusionFlow(diffusion).to(next(self.parameters()).device)}
        return twin.train(self.training)

    def _nulls(self, context: Context) -> dict[str, Tensor]:
        return {
            name: self.get_buffer(f"null_{at}").to(context[name].dtype).expand(context[name].shape)
            for at, name in enumerate(self.conventions.nulls)
        }

    def _call(self, time: Tensor, x: Tensor, context: Context) -> Tensor:
        # Copies, since the module may change its arguments in place or call `view` on them.
        values = {**context, "t": time, "x": x}
        copies = {name: tensor.clone(memory_format=torch.contiguous_format) for name, tensor in values.items()}
        arguments, keywords = bind(self.arguments, copies)
        arguments += [copies[name] for name in (LABEL, CONDITION) if self.is_plain and name in copies]
        # A network for points mostly feeds the bare time to a linear layer, where autocast would round it.
        with full_precision(x.device) if x.dim() == 2 else nullcontext():
            output = self.inner(*arguments, **keywords)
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
