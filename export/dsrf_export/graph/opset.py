"""Keeping a graph to the opset that it declares. ONNX's checker knows an attribute's name, but not its values."""

import re
from pathlib import Path

import numpy as np
import onnx
import onnx_ir as ir

from dsrf.models.tracing import OPSET
from dsrf_export.graph.editing import array_of, insert

_CHOICES = ("mode", "coordinate_transformation_mode", "reduction")
_END = np.array([np.iinfo(np.int64).max])


def unroll_circular_padding(model: ir.Model) -> None:
    """Put slices in place of each Pad whose mode is "wrap", which came with opset 19."""
    for node in tuple(model.graph.all_nodes()):
        if node.op_type != "Pad" or node.attributes.get_string("mode") != "wrap":
            continue
        (x, pads, *_), result = node.inputs, node.outputs[0]
        assert x and pads and node.graph is not None and result.shape is not None
        known, rank, zero = array_of(pads), len(result.shape), np.zeros(1, np.int64)
        if known is None or (known < 0).any():  # PyTorch crops first, and wraps what is left.
            x, pads = insert(node, "Pad", x, insert(node, "Min", pads, zero)), insert(node, "Max", pads, zero)
        for axis in range(1, rank):
            if known is None or known[axis] > 0 or known[rank + axis] > 0:
                before, after = (insert(node, "Gather", pads, np.array([at])) for at in (axis, rank + axis))
                start = insert(node, "Sub", insert(node, "Shape", x, start=axis, end=axis + 1), before)
                ends = [insert(node, "Slice", x, *span, np.array([axis])) for span in ((start, _END), (zero, after))]
                x = insert(node, "Concat", ends[0], x, ends[1], axis=axis)
        joined = insert(node, "Identity", x)
        joined.name, joined.shape, joined.type = result.name, result.shape, result.type
        ir.convenience.replace_all_uses_with(result, joined, replace_graph_outputs=True)
        node.graph.remove(node, safe=True)


def check_opset(graph: Path | bytes) -> None:
    """ONNX's full check, and that each choice of a mode is one that the opset's own text of the operator names."""
    onnx.checker.check_model(graph, full_check=True)
    proto = onnx.load_from_string(graph) if isinstance(graph, bytes) else onnx.load(graph, load_external_data=False)
    for node in ir.from_proto(proto).graph.all_nodes():
        for name in set(_CHOICES).intersection(node.attributes):
            choice = node.attributes[name].as_string()
            if choice not in re.findall(r"\w+", onnx.defs.get_schema(node.op_type, OPSET).attributes[name].description):
                raise ValueError(f"In opset {OPSET}, the {name} of {node.op_type} cannot be '{choice}'.")
