"""A traced graph made ready for editing, and what the passes over it share."""

import itertools
from typing import Any

import numpy as np
import onnx
import onnx_ir as ir
import torch
from onnx_ir.passes.common import ClearMetadataAndDocStringPass, NameFixPass, RemoveUnusedNodesPass


def cleaned(program: torch.onnx.ONNXProgram) -> ir.Model:
    """The program's model, without the tracer's notes."""
    graph = program.model.graph
    for value in (*graph.inputs, *graph.initializers.values(), *(out for node in graph for out in node.outputs)):
        value.metadata_props.clear()
    ClearMetadataAndDocStringPass()(program.model)  # Each node carries a stack trace, with local paths.
    return program.model


def scoped(graph: onnx.GraphProto, scope: str) -> onnx.GraphProto:
    """A copy with `scope` before each inner name, so that it can be joined to another."""
    return onnx.compose.add_prefix_graph(graph, f"{scope}.", rename_inputs=False, rename_outputs=False)


def constant(graph: ir.Graph, array: np.ndarray) -> ir.Value:
    names = (f"constant.{number}" for number in itertools.count(len(graph.initializers)))
    name = next(name for name in names if name not in graph.initializers)
    tensor = ir.tensor(np.array(array, order="C"), name=name)
    value = ir.Value(name=name, shape=ir.Shape(array.shape), type=ir.TensorType(tensor.dtype), const_value=tensor)
    graph.register_initializer(value)
    return value


def array_of(value: ir.Value | None) -> np.ndarray | None:
    """The value's contents, if they are constant."""
    tensor = None if value is None else ir.convenience.get_const_tensor(value)
    return None if tensor is None else tensor.numpy()


def insert(before: ir.Node, operator: str, *inputs: ir.Value | np.ndarray | None, **attributes: Any) -> ir.Value:
    """Put a new node ahead of `before`, and return its output. An array among the inputs becomes a constant."""
    graph = before.graph
    assert graph is not None
    node = ir.node(operator, [constant(graph, i) if isinstance(i, np.ndarray) else i for i in inputs], attributes)
    graph.insert_before(before, node)
    return node.outputs[0]


def finished(model: ir.Model) -> ir.Model:
    """`model` without what the passes left unused."""
    RemoveUnusedNodesPass()(model)
    NameFixPass()(model)
    return model
