"""The trials that take seconds: opening the model in a new process and exporting it, as later commands will."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

from dsrf.errors import InputError
from dsrf.importing.trial.probe import agree, probe
from dsrf.importing.trial.state import unsaved_tensors
from dsrf.models.files import load_model, save_model
from dsrf.models.model import Model
from dsrf.models.networks import External
from dsrf.models.tracing import context_feeds, silence, trace_velocity
from dsrf.progress import warn

_COMMAND = f"import sys, {__name__} as trial; trial.answer(sys.argv.pop())"


def try_elsewhere(model: Model) -> None:
    """Only a user's own network needs these trials."""
    if not isinstance(model.spec.network, External):
        return
    if model.spec.network.factory:
        _try_in_new_process(model)
    if fault := _export_fault(model):
        student = ", unless you retrain a [student] instead" * model.spec.has_fixed_size
        warn(f"dsrf export will fail on this network{student}. {fault}")


def _try_in_new_process(model: Model) -> None:
    """Raise an `InputError` if the factory and the model's file together give another velocity than `model` does."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "model.safetensors")
        save_model(model, file)
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        command = [sys.executable, "-c", _COMMAND, str(file)]
        done = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, check=False)
        if done.returncode:
            reason = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            warn(f"A new process cannot open this model, so later commands will fail: {reason}")
            return
        there = torch.load(file.with_suffix(".pt"), weights_only=True)
    if not agree(model(*probe(model)), there):
        suspects = ", ".join([name for name, _ in unsaved_tensors(model)][:5])
        raise InputError(
            "In a new process the network gives another answer from the same weights, so part of it lies outside its "
            f"state_dict{f' (see {suspects})' if suspects else ''}. If that part is random, the checkpoint does not "
            "hold the values that it was trained with. Make the factory draw them from the training run's seed, or "
            "keep them with register_buffer and save the checkpoint again."
        )


def answer(file: str) -> None:
    """What the new process runs."""
    model = load_model(file, trust_code=True)
    torch.save(model(*probe(model)), Path(file).with_suffix(".pt"))


def _export_fault(model: Model) -> str | None:
    import onnxruntime

    try:
        graph = trace_velocity(model).model_proto.SerializeToString()
    except InputError as error:
        return str(error)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    for times, lengths in (((0.3,), {}), ((0.0, 0.2, 0.4, 0.6, 0.9), model.spec.other_lengths)):
        rows = probe(model.resized(lengths), times)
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
