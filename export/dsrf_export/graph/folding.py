"""A one-step graph only ever sees t = 0, so all that depends on time alone is computed once, here."""

from collections.abc import Sequence

import numpy as np
import onnx_ir as ir
import onnxruntime

from dsrf.schema.axes import Lengths
from dsrf_export.graph.editing import constant, insert
from dsrf_export.graph.storage import Storage

_BROADCASTING = ("Add", "Sub", "Mul", "Div")


def fold_time(model: ir.Model, storage: Storage, lengths: Sequence[Lengths]) -> None:
    """Remove the input `t`, and put the values that it gives at 0 in place of the time embedding.

    A runtime's own folding cannot do this, because those values have a batch axis. What differs between the two
    `lengths` of the free axes is not folded.
    """
    graph = model.graph
    t, x, *_ = graph.inputs
    timed = _functions_of_time(graph)
    edge = [value for value in timed if any(user.outputs[0] not in timed for user in value.consumers())]
    for value, row in _rows_at_zero(model, edge, storage, lengths).items():
        for user, index in tuple(value.uses()):
            if user.outputs[0] not in timed:
                broadcasts = user.op_type in _BROADCASTING and _has_batch_axis(user.inputs[1 - index], row.ndim)
                user.replace_input_with(index, constant(graph, row) if broadcasts else _repeat(row, x, user))
    if t.uses():  # What could not be folded still needs it. Otherwise this goes unused too.
        ir.convenience.replace_all_uses_with(t, _repeat(np.zeros(1, np.float32), x, graph[0]))
    graph.inputs.remove(t)


def _functions_of_time(graph: ir.Graph) -> dict[ir.Value, None]:
    """In order, the values that depend on `t` and on no other input's contents."""
    t, *others = graph.inputs
    timed, varying = {t: None}, set(others)
    for node in graph:
        if node.op_type == "Shape":
            continue
        has_subgraph = any(attribute.type == ir.AttributeType.GRAPH for attribute in node.attributes.values())
        if has_subgraph or varying.intersection(node.inputs):
            varying.update(node.outputs)
        elif any(value in timed for value in node.inputs):
            timed.update(dict.fromkeys(node.outputs))
    return timed


def _rows_at_zero(
    model: ir.Model, values: list[ir.Value], storage: Storage, lengths: Sequence[Lengths]
) -> dict[ir.Value, np.ndarray]:
    """Each value at t = 0 for a batch of one, where a batch of two shows that a larger batch only repeats it."""
    if not values:
        return {}
    probe = storage.to_proto(model)
    del probe.graph.output[:]
    for value in values:
        probe.graph.output.add().name = value.name
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    session = onnxruntime.InferenceSession(storage.runnable(probe), options, ["CPUExecutionProvider"])
    inputs = [
        (i.name, i.shape[1:], value.dtype.numpy())
        for i, value in zip(session.get_inputs(), model.graph.inputs, strict=True)
        if value.dtype
    ]
    single, double = (
        session.run(None, {name: np.zeros((rows, *map(own.get, shape, shape)), dtype) for name, shape, dtype in inputs})
        for rows, own in zip((1, 2), lengths, strict=True)
    )
    return {
        value: one
        for value, one, two in zip(values, single, double, strict=True)
        if one.shape[:1] == (1,) and two.shape == (2, *one.shape[1:]) and np.allclose(one, two, 1e-4, 1e-4)
    }


def _has_batch_axis(value: ir.Value | None, rank: int) -> bool:
    shape = None if value is None else value.shape
    return shape is not None and len(shape) == rank and shape.is_dynamic(0)


def _repeat(row: np.ndarray, x: ir.Value, before: ir.Node) -> ir.Value:
    batch = insert(before, "Shape", x, end=1)
    return insert(before, "Expand", row, insert(before, "Concat", batch, np.array(row.shape[1:], np.int64), axis=0))
