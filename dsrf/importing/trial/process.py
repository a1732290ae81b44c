"""Opening the model in a new process, as every later command will."""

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
from dsrf.progress import warn

_COMMAND = f"import sys, {__name__} as trial; trial.answer(sys.argv.pop())"


def try_in_new_process(model: Model) -> None:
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
