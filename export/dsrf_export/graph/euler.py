"""The sampler's graph: Euler steps around a velocity graph, then the map to the data's own units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from dsrf_export.graph.decoder import CONDITION, STATE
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


def sampler_graph(network: onnx.GraphProto, steps: int, decoder: onnx.GraphProto) -> onnx.GraphProto:
    """`sample(noise[, label or condition])`. For one step, `network` has had its time folded away."""
    nodes = _Nodes("sampler")
    shape = tuple(size.dim_value for size in decoder.input[0].type.tensor_type.shape.dim[1:])
    inputs = [_tensor("noise", TensorProto.FLOAT, shape), *(i for i in network.input if i.name not in ("t", "x"))]
    constants, shapes = list(decoder.initializer), []
    if len(decoder.input) > 1:
        nodes.add("Identity", "condition", output=CONDITION)
    if steps == 1:
        nodes.add("Identity", "noise", output="x")
        nodes.extend(network.node)
        nodes.add("Add", "x", "velocity", output=STATE)
        constants += network.initializer
        shapes += network.value_info
    else:
        # A loop, where unrolled steps would grow the file and the time that it takes to load.
        nodes.add("Loop", np.int64(steps), np.True_, "noise", body=_step(network, steps, shape), output=STATE)
    return helper.make_graph([*nodes, *decoder.node], "sampler", inputs, decoder.output, constants, value_info=shapes)


def _step(network: onnx.GraphProto, steps: int, shape: tuple[int, ...]) -> onnx.GraphProto:
    """The loop's body, `x + v(step / steps, x) / steps`. It holds the weights, and reads the condition from outside."""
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
