"""A PyTorch network as the ONNX graph `velocity(t, x[, label])`."""

import onnx_ir as ir
from onnx_ir.passes.common import ClearMetadataAndDocStringPass

from dsrf.models.model import Model
from dsrf.models.tracing import OPSET, silence, to_onnx

__all__ = ["BATCH", "OPSET", "silence", "trace"]

BATCH = "batch"


def trace(model: Model) -> ir.Model:
    """`model` is on the CPU and in evaluation mode. Each input's first axis is `BATCH`."""
    traced = to_onnx(model).model
    _name_batch_axis(traced.graph)
    ClearMetadataAndDocStringPass()(traced)  # Each node carries a stack trace, with local paths.
    return traced


def _name_batch_axis(graph: ir.Graph) -> None:
    symbols = {value.shape[0] for value in graph.inputs if value.shape}
    for value in (*graph.inputs, *graph.initializers.values(), *(out for node in graph for out in node.outputs)):
        value.metadata_props.clear()
        if value.shape is not None:
            value.shape = ir.Shape([BATCH if size in symbols else size for size in value.shape])
