"""How long an export takes for one sample."""

import time
from pathlib import Path

import numpy as np

from dsrf.models.model import Model
from dsrf.report.content import Latency

_CALLS = 1000


def measure_latency(export: Path, model: Model, most_seconds: float) -> Latency:
    """The time of one call of `model`'s export at batch 1, on one CPU thread."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    session = onnxruntime.InferenceSession(export, options, ["CPUExecutionProvider"])
    values = {"noise": model.noise(0, range(1)), **model.spec.tensors(model.spec.dummy_values(range(1)))}
    feeds = {one.name: values[one.name].cpu().numpy() for one in session.get_inputs() if one.name in values}
    seconds = list[float]()
    session.run(None, feeds)
    while len(seconds) < _CALLS and sum(seconds) < most_seconds:
        started = time.perf_counter()
        session.run(None, feeds)
        seconds.append(time.perf_counter() - started)
    return Latency(*np.percentile(seconds, [50, 99]).tolist())
