"""The three parts of a generator, each as an ONNX program: its encoder, its velocity and its decoder."""

import contextlib
import io
import logging
import sysconfig
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import onnx_ir as ir
import torch
from torch import Tensor, nn

from dsrf.errors import InputError
from dsrf.models.inputs import Context
from dsrf.models.model import Model
from dsrf.models.networks.conditioning import encode_inputs
from dsrf.models.spaces import Latents
from dsrf.models.weights import copy_network

# Group normalisation changes its form at opset 21, and older runtimes lack that kernel.
OPSET = 18
BATCH = "batch"

_ROWS = range(3)  # An example of one row would fix the batch axis.

_Function = Callable[..., Iterable[Tensor]]
_Example = Callable[[Model], dict[str, Tensor]]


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
    """From each input, as `input.NAME`, to the context, and from a source to the `noise` that it stands for.

    `model` is on the CPU and in evaluation mode.
    """
    names = [one.name for one in model.spec.fed]

    def encode(network: nn.Module, *tensors: Tensor) -> Iterable[Tensor]:
        inputs = model.spec.encode(dict(zip(names, tensors, strict=True)))
        start = [] if inputs.start is None else [inputs.start]
        return [tensor.clone() for tensor in (*start, *encode_inputs(network, inputs).values())]

    outputs = ["noise"] * model.spec.has_source + list(context_feeds(model.context(_ROWS)))
    return _trace(model, model.network, encode, lambda sized: _input_feeds(sized, names), outputs)


def trace_velocity(model: Model, steps: int | None = None) -> torch.onnx.ONNXProgram:
    """From `t`, `x` and the context to the `velocity` that `steps` Euler steps take, or by default to the flow's own.

    It also serves a distilled model, whose own `forward` refuses.
    """
    keys = list(model.context(_ROWS))

    def velocity(network: nn.Module, t: Tensor, x: Tensor, *tensors: Tensor) -> Iterable[Tensor]:
        return [network(t, x, dict(zip(keys, tensors, strict=True)))]

    def example(sized: Model) -> dict[str, Tensor]:
        state = {"t": torch.full((len(_ROWS),), 0.5), "x": torch.zeros(len(_ROWS), *sized.shape)}
        return state | context_feeds(sized.context(_ROWS))

    return _trace(model, model.generator(steps).network if steps else model.network, velocity, example, ["velocity"])


def trace_decoder(model: Model) -> torch.onnx.ONNXProgram:
    """From `state`, and any input that the rows carry, to an export's outputs."""
    space = model.spec.space

    def decode(state: Tensor, *tensors: Tensor) -> dict[str, Tensor]:
        return space.outputs(space.decode_with(state, dict(zip(space.carried, tensors, strict=True))))

    def example(sized: Model) -> dict[str, Tensor]:
        return {"state": torch.zeros(len(_ROWS), *sized.shape)} | _input_feeds(sized, space.carried)

    if isinstance(space, Latents):
        return _trace(model, space.autoencoder.module.cpu(), lambda *own: [space.decode_by(*own)], example, ["sample"])
    outputs = list(decode(*example(model).values()))
    return _trace(model, nn.Identity(), lambda _, *tensors: decode(*tensors).values(), example, outputs)


def _input_feeds(model: Model, names: Iterable[str]) -> dict[str, Tensor]:
    values = model.spec.tensors(model.spec.dummy_values(_ROWS))
    return {f"input.{name}": values[name] for name in names}


def _trace(
    model: Model, network: nn.Module, function: _Function, example_for: _Example, outputs: list[str]
) -> torch.onnx.ONNXProgram:
    """The batch and each free axis may have any size, and are named in the result's inputs."""
    example = example_for(model)
    names = [{0: BATCH} for _ in example]
    for letter, length in model.spec.other_lengths.items():
        others = example_for(model.resized({letter: length})).values()
        for own, tensor, other in zip(names, example.values(), others, strict=True):
            own |= {axis: letter for axis in range(tensor.dim()) if tensor.shape[axis] != other.shape[axis]}
    try:
        with silence():
            program = _capture(network, function, list(example.values()), names)
            exported = torch.onnx.export(
                program, input_names=list(example), output_names=outputs, opset_version=OPSET, verbose=False
            )
    except Exception as error:  # An imported network may raise anything.
        raise InputError(
            f"PyTorch cannot export this network: {_root_cause(error)} Its forward pass must take any batch size "
            f"{'and any length ' * bool(model.spec.other_lengths)}(x.shape[0], not len(x)), must not branch on a "
            "tensor's values, and must use operators that ONNX has."
        ) from error
    assert exported is not None
    _name_axes(exported.model.graph, names)
    return exported


def _name_axes(graph: ir.Graph, names: list[dict[int, str]]) -> None:
    """Any other size that varies becomes unknown, since its symbol may mean something else in another part."""
    known = {
        value.shape[axis]: name
        for value, own in zip(graph.inputs, names, strict=True)
        for axis, name in own.items()
        if value.shape
    }
    for value in (*graph.inputs, *(output for node in graph.all_nodes() for output in node.outputs)):
        if value.shape is not None:
            value.shape = ir.Shape([size if isinstance(size, int) else known.get(size) for size in value.shape])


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


def _capture(
    network: nn.Module, function: _Function, example: list[Tensor], free: list[dict[int, str]]
) -> torch.export.ExportedProgram:
    def capture(strict: bool) -> torch.export.ExportedProgram:
        # A copy, since a network that caches would be left holding the tracer's fake tensors.
        module = _Part(copy_network(network), function).eval()
        shapes = [dict.fromkeys(axes, torch.export.Dim.DYNAMIC) for axes in free]
        with torch.no_grad():
            return torch.export.export(module, (example,), dynamic_shapes=(shapes,), strict=strict)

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
