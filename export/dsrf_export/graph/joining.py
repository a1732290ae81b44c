"""Joining a generator's parts into one graph: the encoder, Euler steps around the velocity, and the decoder."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
import onnx_ir as ir
from onnx import TensorProto, helper, numpy_helper
from onnx_ir.passes.common import NameFixPass

from dsrf_export.graph.tracing import BATCH


class _Nodes(list[onnx.NodeProto]):
    """A graph's nodes in the making. An input that is not a name becomes a constant."""

    def __init__(self, scope: str) -> None:
        self._scope = scope

    def add(self, operator: str, *inputs: Any, output: str = "", **attributes: Any) -> str:
        names = [
            value if isinstance(value, str) else self.add("Constant", value=numpy_helper.from_array(np.asarray(value)))
            for value in inputs
        ]
        name = f"{self._scope}.{operator}.{len(self)}"
        self.append(helper.make_node(operator, names, [output or name], name, **attributes))
        return output or name


def velocity_graph(encoder: onnx.GraphProto, network: onnx.GraphProto) -> onnx.GraphProto:
    """`velocity(t, x, *inputs)`."""
    return _joined("velocity", [*network.input[:2], *encoder.input], [encoder, network])


def sampler_graph(
    encoder: onnx.GraphProto, network: onnx.GraphProto, steps: int, decoder: onnx.GraphProto
) -> onnx.GraphProto:
    """`sample(noise, *inputs)`. For one step, `network` has had its time folded away."""
    nodes, steps_graph = _Nodes("sampler"), onnx.GraphProto()
    shape = tuple(size.dim_value for size in decoder.input[0].type.tensor_type.shape.dim[1:])
    if steps == 1:
        nodes.add("Identity", "noise", output="x")
        nodes.extend(network.node)
        nodes.add("Add", "x", "velocity", output="state")
        steps_graph.initializer.extend(network.initializer)
        steps_graph.value_info.extend(network.value_info)
    else:
        # A loop, where unrolled steps would grow the file and the time that it takes to load.
        nodes.add("Loop", np.int64(steps), np.True_, "noise", body=_step(network, steps, shape), output="state")
    steps_graph.node.extend(nodes)
    return _joined(
        "sampler", [_tensor("noise", TensorProto.FLOAT, shape), *encoder.input], [encoder, steps_graph, decoder]
    )


def _joined(name: str, inputs: list[onnx.ValueInfoProto], parts: list[onnx.GraphProto]) -> onnx.GraphProto:
    """The parts in a row. Each input gets the name that the user knows, and an inner value that has it gives way."""
    nodes, constants = (
        [node for part in parts for node in part.node],
        [one for part in parts for one in part.initializer],
    )
    shapes = [one for part in parts for one in part.value_info] + list(parts[0].output)
    graph = ir.serde.deserialize_graph(
        helper.make_graph(nodes, name, inputs, parts[-1].output, constants, value_info=shapes)
    )
    for value in graph.inputs:
        value.name = (value.name or "").removeprefix("input.")
    NameFixPass()(ir.Model(graph, ir_version=onnx.IR_VERSION))
    return ir.to_proto(graph)


def _step(network: onnx.GraphProto, steps: int, shape: tuple[int, ...]) -> onnx.GraphProto:
    """The loop's body, `x + v(step / steps, x) / steps`. It holds the weights, and reads the context from outside."""
    nodes = _Nodes("step")
    time = nodes.add("Div", nodes.add("Cast", "step", to=TensorProto.FLOAT), np.float32(steps))
    nodes.add("Expand", time, nodes.add("Shape", "x", end=1), output="t")
    nodes.extend(network.node)
    moved = nodes.add("Add", "x", nodes.add("Div", "velocity", np.float32(steps)))
    go_on = nodes.add("Identity", "go")
    inputs = [
        _scalar("step", TensorProto.INT64),
        _scalar("go", TensorProto.BOOL),
        _tensor("x", TensorProto.FLOAT, shape),
    ]
    outputs = [_scalar(go_on, TensorProto.BOOL), _tensor(moved, TensorProto.FLOAT, shape)]
    return helper.make_graph(nodes, "step", inputs, outputs, network.initializer, value_info=network.value_info)


def _tensor(name: str, dtype: int, row_shape: Sequence[int]) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, dtype, [BATCH, *row_shape])


def _scalar(name: str, dtype: int) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, dtype, [])
