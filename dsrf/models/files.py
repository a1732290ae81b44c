"""A model as one safetensors file."""

from pathlib import Path

import torch

from dsrf.devices import pick_device
from dsrf.errors import InputError
from dsrf.models.model import Model, ModelSpec
from dsrf.settings import parse, to_table
from dsrf.store.formats import Format
from dsrf.store.tensors import read_description, read_tensors, write_tensors

MODEL = Format("model", 1)


def save_model(model: Model, path: str | Path) -> None:
    model.sha256 = write_tensors(Path(path), MODEL, model.network.state_dict(), {"spec": to_table(model.spec)})


def read_spec(path: Path) -> tuple[ModelSpec, str]:
    """A model file's spec and checksum, without its weights and without building its network."""
    if not path.is_file():
        raise InputError(f"There is no model file at {path}. Check the path, or make one with `dsrf train`.")
    description = read_description(path, MODEL)
    return parse(ModelSpec, description.get("spec", {}), f"the model {path}"), description.get("sha256", "")


def load_model(path: str | Path, device: str | torch.device = "cpu", trust_code: bool = False) -> Model:
    """Open a model file as a callable `v(t, x)`, frozen and in evaluation mode."""
    spec, checksum = read_spec(Path(path))
    weights, _ = read_tensors(Path(path), MODEL)
    model = Model(spec)
    model.network.load_state_dict(weights)
    model.sha256 = checksum
    return model.to(pick_device(device)).eval().requires_grad_(False)
