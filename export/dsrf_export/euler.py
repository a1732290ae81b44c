"""The sampler's graph: Euler steps around a velocity graph, then the map to the data's own units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from dsrf.models.spaces import Images, Points
from dsrf_export.tracing import BATCH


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


def sampler_graph(network: onnx.GraphProto, steps: int, space: Images | Points) -> onnx.GraphProto:
    """`sample(noise[, label])`. For one step, `network` has had its time folded away."""
    nodes = _Nodes("sampler")
    inputs = [_tensor("noise", TensorProto.FLOAT, space.shape), *(i for i in network.input if i.name == "label")]
    if steps == 1:
        nodes.add("Identity", "noise", output="x")
        nodes.extend(network.node)
        state = nodes.add("Add", "x", "velocity")
        inner = {"initializer": network.initializer, "value_info": network.value_info}
    else:
        # A loop, where unrolled steps would grow the file and the time that it takes to load.
        state = nodes.add("Loop", np.int64(steps), np.True_, "noise", body=_step(network, steps, space.shape))
        inner = {}
    output = _decode_images(nodes, state, space) if isinstance(space, Images) else _decode_points(nodes, state, space)
    return helper.make_graph(nodes, "sampler", inputs, [output], **inner)


def _step(network: onnx.GraphProto, steps: int, shape: tuple[int, ...]) -> onnx.GraphProto:
    """The loop's body, `x + v(step / steps, x) / steps`. It holds the weights, and reads `label` from outside."""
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


def _decode_images(nodes: _Nodes, state: str, space: Images) -> onnx.ValueInfoProto:
    levels = nodes.add("Round", nodes.add("Mul", nodes.add("Add", state, np.float32(1)), np.float32(127.5)))
    levels = nodes.add("Transpose", nodes.add("Clip", levels, np.float32(0), np.float32(255)), perm=[0, 2, 3, 1])
    nodes.add("Cast", levels, to=TensorProto.UINT8, output="sample")  # Last: TensorRT has uint8 only as an output.
    return _tensor("sample", TensorProto.UINT8, (space.height, space.width, space.channels))


def _decode_points(nodes: _Nodes, state: str, space: Points) -> onnx.ValueInfoProto:
    scaled = nodes.add("Mul", state, np.array(space.scale, np.float32))
    nodes.add("Add", scaled, np.array(space.mean, np.float32), output="sample")
    return _tensor("sample", TensorProto.FLOAT, space.shape)


def _tensor(name: str, dtype: int, row_shape: Sequence[int]) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, dtype, [BATCH, *row_shape])


def _scalar(name: str, dtype: int) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, dtype, [])
