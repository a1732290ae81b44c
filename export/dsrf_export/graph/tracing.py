"""The traced parts of a generator, ready to be rewritten and joined."""

import onnx
import onnx_ir as ir
import torch
from onnx_ir.passes.common import ClearMetadataAndDocStringPass

BATCH = "batch"


def cleaned(program: torch.onnx.ONNXProgram) -> ir.Model:
    """The program's model, with each batch axis named `BATCH`."""
    graph = program.model.graph
    symbols = {value.shape[0] for value in (*graph.inputs, *graph.outputs) if value.shape}
    for value in (*graph.inputs, *graph.initializers.values(), *(out for node in graph for out in node.outputs)):
        value.metadata_props.clear()
        if value.shape is not None:
            value.shape = ir.Shape(
                [BATCH if size in symbols and not isinstance(size, int) else size for size in value.shape]
            )
    ClearMetadataAndDocStringPass()(program.model)  # Each node carries a stack trace, with local paths.
    return program.model


def scoped(program: torch.onnx.ONNXProgram, scope: str) -> onnx.GraphProto:
    """The program's graph, with `scope` before each inner name, so that it can be joined to another."""
    graph = ir.to_proto(cleaned(program).graph)
    return onnx.compose.add_prefix_graph(graph, f"{scope}.", rename_inputs=False, rename_outputs=False)
