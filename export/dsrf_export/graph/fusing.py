"""A rewrite that gives the same values in fewer passes over memory, with standard operators only.

The normalisation itself stays an InstanceNormalization. LayerNormalization would use more threads, but in
onnxruntime 1.20 it takes the variance as E[x^2] - E[x]^2, which cancels when a group's mean dwarfs its std.
"""

import onnx_ir as ir

from dsrf_export.graph.editing import array_of, insert

_CHANNEL_BLOCK = 16  # Only whole blocks of channels reach onnxruntime's fast convolutions.


def fuse_channel_affines(model: ir.Model) -> None:
    """Make the scale and the shift that end a group normalisation one depthwise 1 x 1 convolution."""
    for add in tuple(model.graph):
        if add.op_type != "Add" or add.inputs[0] is None or add.outputs[0].is_graph_output():
            continue
        mul, result = add.inputs[0].producer(), add.outputs[0]
        if mul is None or mul.op_type != "Mul" or result.shape is None or len(result.shape) != 4:
            continue
        source, scale, shift = mul.inputs[0], array_of(mul.inputs[1]), array_of(add.inputs[1])
        if source is None or scale is None or shift is None or not _is_normalised(source):
            continue
        if scale.shape == shift.shape == (result.shape[1], 1, 1) and len(scale) % _CHANNEL_BLOCK == 0:
            fused = insert(add, "Conv", source, scale[..., None], shift.ravel(), group=len(scale))
            fused.shape, fused.type = result.shape, result.type
            ir.convenience.replace_all_uses_with(result, fused)


def _is_normalised(value: ir.Value) -> bool:
    reshape = value.producer()
    return reshape is not None and any(node.op_type == "InstanceNormalization" for node in reshape.predecessors())
