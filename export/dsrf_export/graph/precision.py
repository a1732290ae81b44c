"""A network's graph, or a decoder's, in fp16 or int8.

Only inner layers are reduced. The first layers see the time and Fourier features, which rounding would blur; the
last give the velocity; and the Euler state lies outside this graph. All of those stay in fp32.
"""

import tempfile
from collections.abc import Iterable
from contextlib import nullcontext, suppress
from pathlib import Path

import numpy as np
import onnx
import onnx_ir as ir
import torch

from dsrf.errors import InputError
from dsrf.models.tracing import silence
from dsrf_export.graph.editing import array_of, constant, finished, insert
from dsrf_export.graph.fusing import shuffle_pixels_channels_last
from dsrf_export.graph.storage import Storage
from dsrf_export.serve.runtime import Feeds, Session

_LAYERS = ("Conv", "ConvTranspose", "Gemm", "MatMul")
# These stay in fp16 if they are fed in fp16. Sums over many values, as in normalisation and softmax, do not.
_FOLLOWERS = ("Add", "Mul", "MatMul", "Relu", "Sigmoid", "Concat", "Reshape", "Transpose", "Unsqueeze")
_LARGEST_HALF = 65504 / 4  # This leaves room for inputs that the calibration did not meet.


def to_fp16(graph: onnx.ModelProto, storage: Storage, calibration: Iterable[Feeds] = ()) -> onnx.ModelProto:
    """What comes near fp16's largest number on `calibration` stays in fp32."""
    # onnxruntime's own converter rounds every input, the time among them, even for the nodes that it spares.
    model = storage.to_ir(graph)
    layers, too_large = _inner_layers(model.graph, "fp16"), _too_large(graph, storage, calibration)
    casts: dict[ir.Value, ir.Value] = {}

    def cast(value: ir.Value, dtype: ir.DataType, user: ir.Node) -> ir.Value:
        if value not in casts:
            array = array_of(value)
            if array is None:
                casts[value] = insert(user, "Cast", value, to=dtype)
            else:
                casts[value] = constant(model.graph, array.astype(dtype.numpy()))
        return casts[value]

    halved: set[ir.Value] = set()
    for node in tuple(model.graph):
        floats = {index: value for index, value in enumerate(node.inputs) if value and value.dtype == ir.DataType.FLOAT}
        variables = {value for value in floats.values() if array_of(value) is None}
        half = node in layers or (node.op_type in _FOLLOWERS and bool(variables) and variables <= halved)
        half = half and not node.outputs[0].is_graph_output()
        half = half and not any(value.name in too_large for value in (*floats.values(), *node.outputs))
        for index, value in floats.items():
            if (value in halved) != half:
                node.replace_input_with(index, cast(value, ir.DataType.FLOAT16 if half else ir.DataType.FLOAT, node))
        if half:
            halved.update(node.outputs)
    for value in halved:
        value.dtype = ir.DataType.FLOAT16
    return storage.to_proto(finished(model))


def _too_large(graph: onnx.ModelProto, storage: Storage, calibration: Iterable[Feeds]) -> set[str]:
    """The values that might overflow. Running the fp16 graph would not show them, as a CPU computes much in fp32."""
    model, peaks = storage.to_ir(graph), dict[str, ir.Value]()
    one_axis = constant(model.graph, np.array([-1]))
    for node in tuple(model.graph):
        for value in (*node.inputs, *node.outputs) if node.op_type in _LAYERS + _FOLLOWERS else ():
            if value and value.name and value.dtype == ir.DataType.FLOAT and value.name not in peaks:
                size = ir.node("Abs", [value])
                flat = ir.node("Reshape", [size.outputs[0], one_axis])
                peak = ir.node("ReduceMax", flat.outputs)
                model.graph.insert_after(node, [size, flat, peak])
                peaks[value.name] = peak.outputs[0]
    model.graph.append(joined := ir.node("Concat", list(peaks.values()), {"axis": 0}))
    joined.outputs[0].dtype = ir.DataType.FLOAT
    model.graph.outputs[:] = joined.outputs
    session = Session(storage.runnable(ir.to_proto(model)), threads=torch.get_num_threads())
    found = (zip(peaks, session.run(feeds), strict=True) for feeds in calibration)
    return {name for batch in found for name, peak in batch if peak > _LARGEST_HALF}


def to_int8(graph: onnx.ModelProto, storage: Storage, calibration: Iterable[Feeds]) -> onnx.ModelProto:
    """Ranges are fixed from `calibration`. Ranges found at run time would make a row depend on its batch."""
    from onnxruntime import quantization  # It imports SymPy, which takes a second.

    batches = iter(calibration)

    class Reader(quantization.CalibrationDataReader):
        def get_next(self) -> Feeds | None:
            return next(batches, None)

    model = storage.to_ir(graph)
    nodes = _inner_layers(model.graph, "int8")
    # Otherwise the values return to floats at each normalisation, and rounding them once more would gain no time.
    if not any(node.op_type.endswith("Normalization") or node.op_type == "ReduceMean" for node in model.graph):
        nodes |= set(filter(_is_pointwise_on_maps, _between_layers(model.graph)))
        shuffle_pixels_channels_last(model, nodes)
        graph = storage.to_proto(finished(model))
    with nullcontext(storage.folder) if storage.folder else tempfile.TemporaryDirectory() as folder, silence():
        source, target = (Path(folder, storage.name(".onnx")) for _ in range(2))
        onnx.save(graph, source)
        quantization.quantize_static(
            source,
            target,
            Reader(),
            op_types_to_quantize=sorted({node.op_type for node in nodes}),
            nodes_to_quantize=[node.name for node in nodes],
            per_channel=True,
            activation_type=quantization.QuantType.QUInt8,
            reduce_range=True,  # Without VNNI, x86 saturates the sums of full 8-bit weights.
            use_external_data_format=storage.folder is not None,
        )
        return onnx.load(target, load_external_data=False)


def has_inner_layers(graph: onnx.ModelProto) -> bool:
    with suppress(InputError):
        return bool(_inner_layers(ir.from_proto(graph).graph, ""))
    return False


def _inner_layers(graph: ir.Graph, precision: str) -> set[ir.Node]:
    """The layers with weights that have another such layer both before and after them."""
    if inner := set(filter(_is_layer, _between_layers(graph))):
        return inner
    raise InputError(
        f"{precision} would change nothing: a network's first and last layers stay in fp32, and this one has no "
        "others. Use --precision fp32."
    )


def _between_layers(graph: ir.Graph) -> set[ir.Node]:
    layers = set(filter(_is_layer, graph))
    after: set[ir.Node] = set()
    for node in graph:
        if node.op_type != "Shape" and (node in layers or node in after):
            after.update(node.successors())
    before: set[ir.Node] = set()
    for node in reversed(graph):
        if node.op_type != "Shape" and (node in layers or node in before):
            before.update(node.predecessors())
    return after & before


def _is_pointwise_on_maps(node: ir.Node) -> bool:
    """An activation or a shortcut. What broadcasts the time or an input over a feature map stays exact."""
    shapes = [value.shape[1:] if value and value.shape and len(value.shape) == 4 else None for value in node.inputs]
    return node.op_type in ("Add", "Mul", "Sigmoid") and None not in shapes and len(set(shapes)) == 1


def _is_layer(node: ir.Node) -> bool:
    weight = ir.convenience.get_const_tensor(node.inputs[1]) if node.op_type in _LAYERS and node.inputs[1] else None
    return weight is not None and tuple(weight.shape[1:]) != (1, 1, 1)  # That shape is a normalisation's scale.
