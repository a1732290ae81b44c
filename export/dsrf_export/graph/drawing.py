"""A sampler that draws its own noise, for a host that can feed only the conditions."""

import numpy as np
import onnx
from onnx import TensorProto
from onnx.helper import make_node, make_tensor_value_info
from onnx.numpy_helper import from_array

from dsrf_export.serve.metadata import COUNT


def with_noise_inside(sampler: onnx.GraphProto) -> onnx.GraphProto:
    """A random node takes the place of the input `noise`, and the other inputs give its batch and its free lengths.

    With no other input, the batch is `COUNT`, which a caller may leave at its default of 1.
    """
    graph = onnx.GraphProto()
    graph.CopyFrom(sampler)
    noise, *inputs = sampler.input
    del graph.input[0], graph.node[:]
    if not inputs:
        graph.input.append(make_tensor_value_info(COUNT, TensorProto.INT64, [1]))
        graph.initializer.append(from_array(np.ones(1, np.int64), COUNT))
    holders = {size.dim_param: (one.name, at) for one in inputs for at, size in enumerate(_sizes(one))}
    sizes = [f"noise.size.{axis}" for axis in range(len(_sizes(noise)))]
    for size, output in zip(_sizes(noise), sizes, strict=True):
        if not size.dim_param:
            graph.node.append(make_node("Constant", [], [output], value_ints=[size.dim_value]))
        elif inputs:
            name, at = holders[size.dim_param]
            graph.node.append(make_node("Shape", [name], [output], start=at, end=at + 1))
        else:
            graph.node.append(make_node("Identity", [COUNT], [output]))
    drawing = [
        make_node("Concat", sizes, ["noise.shape"], axis=0),
        make_node("ConstantOfShape", ["noise.shape"], ["noise.zeros"]),
        make_node("RandomNormalLike", ["noise.zeros"], [noise.name]),
    ]
    graph.node.extend([*drawing, *sampler.node])
    graph.value_info.append(noise)
    return graph


def _sizes(value: onnx.ValueInfoProto) -> list[onnx.TensorShapeProto.Dimension]:
    return list(value.type.tensor_type.shape.dim)
