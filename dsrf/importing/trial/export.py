"""Exporting the network, as the last stage will."""

import torch

from dsrf.errors import InputError
from dsrf.importing.trial.probe import agree, probe
from dsrf.models.model import Model
from dsrf.models.tracing import context_feeds, silence, trace_velocity
from dsrf.progress import warn


def try_export(model: Model) -> None:
    if fault := _fault(model):
        warn(f"dsrf export will fail on this network, unless you retrain a [student] instead. {fault}")


def _fault(model: Model) -> str | None:
    import onnxruntime

    try:
        graph = trace_velocity(model).model_proto.SerializeToString()
    except InputError as error:
        return str(error)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    for times in ((0.3,), (0.0, 0.2, 0.4, 0.6, 0.9)):
        rows = probe(model, times)
        feeds = {name: part.numpy() for name, part in {"t": rows.t, "x": rows.x, **context_feeds(rows.context)}.items()}
        try:
            with silence():
                session = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
                (velocity,) = session.run(None, feeds)
        except Exception as error:
            return f"onnxruntime cannot run it on a batch of {len(rows.t)}: {str(error).strip()}"
        if not agree(model(*rows), torch.from_numpy(velocity)):
            return f"As ONNX it gives another answer for a batch of {len(rows.t)}. Use only tensor operations in it."
    return None
