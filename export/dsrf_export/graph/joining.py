"""Joining a generator's parts into one graph: the encoder, Euler steps around the velocity, and the decoder."""

import onnx
import onnx_ir as ir
from onnx import TensorProto
from onnx.helper import make_graph, make_node, make_tensor, make_tensor_value_info
from onnx_ir.passes.common import NameFixPass

from dsrf.models.tracing import BATCH


def velocity_graph(encoder: onnx.GraphProto, network: onnx.GraphProto) -> onnx.GraphProto:
    """`velocity(t, x, *inputs)`."""
    encoder = onnx.GraphProto() if _makes_start(encoder) else encoder
    return _joined("velocity", [*network.input[:2], *encoder.input], [encoder, network])


def sampler_graph(
    encoder: onnx.GraphProto, network: onnx.GraphProto, steps: int, decoder: onnx.GraphProto, temperature: float = 1.0
) -> onnx.GraphProto:
    """`sample(noise, *inputs)`. For one step, `network` has had its time folded away."""
    shape = [size.dim_param or size.dim_value for size in decoder.input[0].type.tensor_type.shape.dim]
    start, scaling = "noise", []
    if temperature != 1:
        factor = make_node("Constant", [], ["noise.temperature"], value_float=temperature)
        start, scaling = "noise.scaled", [factor, make_node("Mul", ["noise", "noise.temperature"], ["noise.scaled"])]
    if steps == 1:
        nodes = [make_node("Identity", [start], ["x"]), *network.node, make_node("Add", ["x", "velocity"], ["state"])]
        euler = onnx.GraphProto(node=nodes, initializer=network.initializer, value_info=network.value_info)
    else:
        # A loop, where unrolled steps would grow the file and the time that it takes to load.
        nodes = [
            make_node("Constant", [], ["loop.steps"], value_int=steps),
            make_node("Constant", [], ["loop.go"], value=make_tensor("go", TensorProto.BOOL, [], [True])),
            make_node("Loop", ["loop.steps", "loop.go", start], ["state"], body=_step(network, steps, shape)),
        ]
        euler = onnx.GraphProto(node=nodes)
    noise = [] if _makes_start(encoder) else [make_tensor_value_info("noise", TensorProto.FLOAT, shape)]
    return _joined("sampler", [*noise, *encoder.input], [encoder, onnx.GraphProto(node=scaling), euler, decoder])


def _makes_start(encoder: onnx.GraphProto) -> bool:
    """Whether the flow starts from the input `source`."""
    return any(output.name == "noise" for output in encoder.output)


def _joined(name: str, inputs: list[onnx.ValueInfoProto], parts: list[onnx.GraphProto]) -> onnx.GraphProto:
    """The parts in a row. Each input gets the name that the user knows, and an inner value that has it gives way."""
    nodes = [node for part in parts for node in part.node]
    constants = [one for part in parts for one in part.initializer]
    shapes = [one for part in parts for one in part.value_info] + list(parts[0].output)
    graph = ir.serde.deserialize_graph(make_graph(nodes, name, inputs, parts[-1].output, constants, value_info=shapes))
    for value in graph.outputs:  # The tracer may know its batch by another symbol.
        value.shape = ir.Shape([BATCH, *list(value.shape or ())[1:]])
    for value in graph.inputs:
        value.name = (value.name or "").removeprefix("input.")
    NameFixPass()(ir.Model(graph, ir_version=onnx.IR_VERSION))
    return ir.to_proto(graph)


def _step(network: onnx.GraphProto, steps: int, shape: list[str | int]) -> onnx.GraphProto:
    """The loop's body, `x + v(step / steps, x) / steps`. It holds the weights, and reads the context from outside."""
    nodes = [
        make_node("Constant", [], ["step.count"], value_float=float(steps)),
        make_node("Cast", ["step"], ["step.number"], to=TensorProto.FLOAT),
        make_node("Div", ["step.number", "step.count"], ["step.time"]),
        make_node("Shape", ["x"], ["step.batch"], end=1),
        make_node("Expand", ["step.time", "step.batch"], ["t"]),
        *network.node,
        make_node("Div", ["velocity", "step.count"], ["step.move"]),
        make_node("Add", ["x", "step.move"], ["step.moved"]),
        make_node("Identity", ["go"], ["step.go"]),
    ]
    step = make_tensor_value_info("step", TensorProto.INT64, [])
    go, go_on = (make_tensor_value_info(name, TensorProto.BOOL, []) for name in ("go", "step.go"))
    x, moved = (make_tensor_value_info(name, TensorProto.FLOAT, shape) for name in ("x", "step.moved"))
    return make_graph(nodes, "step", [step, go, x], [go_on, moved], network.initializer, value_info=network.value_info)
