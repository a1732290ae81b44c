"""Rewrites that give the same values in fewer passes over memory, with standard operators only.

The normalisation itself stays an InstanceNormalization. LayerNormalization would use more threads, but in
onnxruntime 1.20 it takes the variance as E[x^2] - E[x]^2, which cancels when a group's mean dwarfs its std.
"""

import numpy as np
import onnx_ir as ir

from dsrf_export.graph.editing import array_of, constant, insert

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


def fold_affines_into_convolutions(model: ir.Model) -> None:
    """Move a constant scale or shift of each channel into the convolution before it, as a fixed time leaves them."""
    for node in tuple(model.graph):
        source = node.inputs[0] if node.op_type in ("Mul", "Add") and not node.outputs[0].is_graph_output() else None
        conv = source.producer() if source and len(source.uses()) == 1 and not source.is_graph_output() else None
        if conv is None or conv.op_type != "Conv" or len(conv.inputs) != 3:
            continue
        factor, weight, bias = map(array_of, (node.inputs[1], *conv.inputs[1:]))
        if factor is None or weight is None or bias is None:
            continue
        if factor.shape not in (channels := (len(bias), *[1] * (weight.ndim - 2)), (1, *channels)):
            continue
        if node.op_type == "Mul":
            conv.replace_input_with(1, constant(model.graph, weight * factor.reshape(-1, 1, *channels[1:])))
        combine = np.multiply if node.op_type == "Mul" else np.add
        conv.replace_input_with(2, constant(model.graph, combine(bias, factor.ravel())))
        ir.convenience.replace_all_uses_with(node.outputs[0], conv.outputs[0])
        model.graph.remove(node, safe=True)


def shuffle_pixels_channels_last(model: ir.Model, integer_nodes: set[ir.Node]) -> None:
    """Rewrite each pixel shuffle after an integer convolution to move whole pixels, and add it to `integer_nodes`.

    Those convolutions keep the channels last, so onnxruntime drops the two outer transposes.
    """
    for node in [node for node in model.graph if node.op_type == "DepthToSpace"]:
        source, side = node.inputs[0], node.attributes.get_int("blocksize", 1)
        conv = source.producer() if source and source.shape and len(source.uses()) == 1 else None
        if not source or not source.shape or conv not in integer_nodes or conv is None or conv.op_type != "Conv":
            continue
        depth, height, width = source.shape[1:]
        if not (isinstance(depth, int) and isinstance(height, int) and isinstance(width, int)):
            continue
        if node.attributes.get_string("mode") == "CRD":
            order = np.arange(depth).reshape(-1, side**2).T.ravel()
            for place, weights in enumerate(map(array_of, conv.inputs[1:]), 1):
                assert weights is not None
                conv.replace_input_with(place, constant(model.graph, weights[order]))
        steps = [last := insert(node, "Transpose", source, perm=[0, 2, 3, 1])]
        steps.append(insert(node, "Reshape", last, np.array([-1, width, side, depth // side])))
        steps.append(insert(node, "Transpose", steps[-1], perm=[0, 2, 1, 3]))
        steps.append(insert(node, "Reshape", steps[-1], np.array([-1, side * height, side * width, depth // side**2])))
        steps.append(insert(node, "Transpose", steps[-1], perm=[0, 3, 1, 2]))
        steps[-1].shape, steps[-1].type = node.outputs[0].shape, node.outputs[0].type
        ir.convenience.replace_all_uses_with(node.outputs[0], steps[-1])
        integer_nodes.update(filter(None, (step.producer() for step in steps)))


def _is_normalised(value: ir.Value) -> bool:
    reshape = value.producer()
    return reshape is not None and any(node.op_type == "InstanceNormalization" for node in reshape.predecessors())
