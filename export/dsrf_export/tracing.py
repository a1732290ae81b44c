"""A PyTorch network as the ONNX graph `velocity(t, x[, label])`."""

import contextlib
import io
import logging
import warnings
from collections.abc import Iterator

import onnx_ir as ir
import torch
from onnx_ir.passes.common import ClearMetadataAndDocStringPass
from torch import Tensor, nn

from dsrf.errors import InputError
from dsrf.models.model import Model

# Group normalisation changes its form at opset 21, and older runtimes lack that kernel.
OPSET = 18
BATCH = "batch"


class _Velocity(nn.Module):
    """One signature for every network. It also serves a distilled model, whose own `forward` refuses."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, t: Tensor, x: Tensor, label: Tensor | None = None) -> Tensor:
        return self.network(t, x, label)


def trace(model: Model) -> ir.Model:
    """`model` is on the CPU and in evaluation mode. Each input's first axis is `BATCH`."""
    rows = 3  # An example of one row would fix the batch axis.
    example = {"t": torch.full((rows,), 0.5), "x": torch.zeros(rows, *model.shape)}
    if model.spec.classes:
        example["label"] = torch.zeros(rows, dtype=torch.int64)
    try:
        with silence():
            program = torch.export.export(
                _Velocity(model.network).eval(),
                tuple(example.values()),
                dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}] * len(example),
                strict=False,
            )
            exported = torch.onnx.export(
                program, input_names=list(example), output_names=["velocity"], opset_version=OPSET, verbose=False
            )
    except Exception as error:  # An imported network may raise anything.
        raise InputError(
            f"PyTorch cannot export this network: {_root_cause(error)} Its forward pass must take any batch size, "
            "must not branch on a tensor's values, and must use operators that ONNX has."
        ) from error
    assert exported is not None
    _name_batch_axis(exported.model.graph)
    ClearMetadataAndDocStringPass()(exported.model)  # Each node carries a stack trace, with local paths.
    return exported.model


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


def _root_cause(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    first_line = str(error).strip().partition("\n")[0]
    return f"{first_line.rstrip('.') or type(error).__name__}."


def _name_batch_axis(graph: ir.Graph) -> None:
    symbols = {value.shape[0] for value in graph.inputs if value.shape}
    for value in (*graph.inputs, *graph.initializers.values(), *(out for node in graph for out in node.outputs)):
        value.metadata_props.clear()
        if value.shape is not None:
            value.shape = ir.Shape([BATCH if size in symbols else size for size in value.shape])
