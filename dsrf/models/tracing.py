"""The three parts of a generator, each as an ONNX program: its encoder, its velocity and its decoder."""

import contextlib
import io
import logging
import sysconfig
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import torch
from torch import Tensor, nn

from dsrf.errors import InputError
from dsrf.models.inputs import Context
from dsrf.models.model import Model
from dsrf.models.networks.conditioning import encode_inputs
from dsrf.models.weights import copy_network

# Group normalisation changes its form at opset 21, and older runtimes lack that kernel.
OPSET = 18

_ROWS = range(3)  # An example of one row would fix the batch axis.

_Function = Callable[..., Iterable[Tensor]]


class _Part(nn.Module):
    """`function(network, *tensors)` as a module."""

    def __init__(self, network: nn.Module, function: _Function) -> None:
        super().__init__()
        self.network, self.function = network, function

    def forward(self, tensors: list[Tensor]) -> list[Tensor]:
        return list(self.function(self.network, *tensors))


def context_feeds(context: Context) -> dict[str, Tensor]:
    """The context under the names that the encoder's outputs and the velocity's inputs have."""
    return {f"context.{key}": tensor for key, tensor in context.items()}


def trace_encoder(model: Model) -> torch.onnx.ONNXProgram:
    """From each input, as `input.NAME`, to the context. `model` is on the CPU and in evaluation mode."""
    values = model.spec.tensors(model.spec.dummy_values(_ROWS))

    def encode(network: nn.Module, *tensors: Tensor) -> Iterable[Tensor]:
        context = encode_inputs(network, model.spec.encode(dict(zip(values, tensors, strict=True))))
        return [tensor.clone() for tensor in context.values()]

    return _trace(model.network, encode, _input_feeds(values), list(context_feeds(model.context(_ROWS))))


def trace_velocity(model: Model, steps: int | None = None) -> torch.onnx.ONNXProgram:
    """From `t`, `x` and the context to the `velocity` that `steps` Euler steps take, or by default to the flow's own.

    It also serves a distilled model, whose own `forward` refuses.
    """
    context = model.context(_ROWS)

    def velocity(network: nn.Module, t: Tensor, x: Tensor, *tensors: Tensor) -> Iterable[Tensor]:
        return [network(t, x, dict(zip(context, tensors, strict=True)))]

    example = {"t": torch.full((len(_ROWS),), 0.5), "x": torch.zeros(len(_ROWS), *model.shape)}
    network = model.generator(steps).network if steps else model.network
    return _trace(network, velocity, example | context_feeds(context), ["velocity"])


def trace_decoder(model: Model) -> torch.onnx.ONNXProgram:
    """From `state`, and any input that the rows carry, to an export's outputs."""
    space, state = model.spec.space, torch.zeros(len(_ROWS), *model.shape)
    values = model.spec.tensors(model.spec.dummy_values(_ROWS))

    def decode(network: nn.Module, state: Tensor, *tensors: Tensor) -> Iterable[Tensor]:
        return space.outputs(space.decode_with(state, dict(zip(space.carried, tensors, strict=True)))).values()

    example = {"state": state} | _input_feeds({name: values[name] for name in space.carried})
    return _trace(nn.Identity(), decode, example, list(space.outputs(space.decode_with(state, values))))


def _input_feeds(values: dict[str, Tensor]) -> dict[str, Tensor]:
    return {f"input.{name}": tensor for name, tensor in values.items()}


def _trace(
    network: nn.Module, function: _Function, example: dict[str, Tensor], outputs: list[str]
) -> torch.onnx.ONNXProgram:
    """The first axis of each input may have any size."""
    try:
        with silence():
            program = _capture(network, function, list(example.values()))
            exported = torch.onnx.export(
                program, input_names=list(example), output_names=outputs, opset_version=OPSET, verbose=False
            )
    except Exception as error:  # An imported network may raise anything.
        raise InputError(
            f"PyTorch cannot export this network: {_root_cause(error)} Its forward pass must take any batch size "
            "(x.shape[0], not len(x)), must not branch on a tensor's values, and must use operators that ONNX has."
        ) from error
    assert exported is not None
    return exported


@contextlib.contextmanager
def silence() -> Iterator[None]:
    """Hold back what PyTorch's and onnxruntime's tools print, log and warn about their own workings."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        sink = io.StringIO()
        with (
            warnings.catch_warnings(action="ignore"),
            contextlib.redirect_stdout(sink),
            contextlib.redirect_stderr(sink),
        ):
            yield
    finally:
        logging.disable(level)


def _capture(network: nn.Module, function: _Function, example: list[Tensor]) -> torch.export.ExportedProgram:
    def capture(strict: bool) -> torch.export.ExportedProgram:
        # A copy, since a network that caches would be left holding the tracer's fake tensors.
        module = _Part(copy_network(network), function).eval()
        batch = [{0: torch.export.Dim.DYNAMIC}] * len(example)
        with torch.no_grad():
            return torch.export.export(module, (example,), dynamic_shapes=(batch,), strict=strict)

    try:
        return capture(strict=False)
    except Exception:
        # Running the code turns len(x) into a fixed number. Reading it, which is slower and fussier, does not.
        with contextlib.suppress(Exception):
            return capture(strict=True)
        raise


def _root_cause(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    first_line = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
    libraries = (*map(sysconfig.get_path, ("stdlib", "purelib")), str(Path(__file__).parents[1]))
    own = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(libraries)]
    place = f", at {Path(own[-1].filename).name}:{own[-1].lineno}" if own else ""
    return f"{first_line}{place}."
