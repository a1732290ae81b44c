"""A model is one safetensors file of the EMA weights.

Its metadata key `dsrf` holds JSON with the `spec`, which is a `ModelSpec`, and `sha256`. That checksum covers the spec
and the tensors, is verified on loading, and is how other files name this model.

Version 1 has `spec.classes` and `spec.condition` in place of `spec.inputs`, and lacks `guidance_baked`, `is_student`
and `loss_networks`. A model is written in it if it has at most one input, named `label` or `condition`, and its
lineage implies those three. Any other is written in version 2.
"""

from pathlib import Path

import torch
from torch import nn

from dsrf.compat.models import spec_from_v1, spec_to_v1
from dsrf.devices import pick_device
from dsrf.errors import InputError
from dsrf.models.model import Model
from dsrf.models.networks import External
from dsrf.models.spaces import Latents
from dsrf.models.spec import ModelSpec
from dsrf.models.weights import copy_network, load_weights
from dsrf.settings import Record, from_record, to_record
from dsrf.store.formats import Format, reading_entries
from dsrf.store.tensors import digest, read_description, read_tensors, write_tensors

MODEL = Format("model", 2)


def save_model(model: Model, path: str | Path) -> None:
    form, spec = _stored_spec(model.spec)
    if isinstance(model.spec.space, Latents):
        model.spec.space.autoencoder.save_beside(Path(path))
    model.sha256 = write_tensors(Path(path), form, model.network.state_dict(), {"spec": spec})


def checksum_of(model: Model) -> str:
    """The checksum that `model` has in a file, whether or not it has one."""
    return digest(model.network.state_dict(), {"spec": _stored_spec(model.spec)[1]})


def _stored_spec(spec: ModelSpec) -> tuple[Format, Record]:
    record = to_record(spec)
    return (Format(MODEL.kind, 1), old) if (old := spec_to_v1(record)) else (MODEL, record)


def read_spec(path: Path) -> tuple[ModelSpec, str]:
    """A model file's spec and checksum, without its weights and without building its network."""
    if not path.is_file():
        raise InputError(f"There is no model file at {path}. Check the path, or make one with `dsrf train`.")
    description = read_description(path, MODEL)
    record = description.get("spec", {})
    with reading_entries(path):
        record = record if "inputs" in record else spec_from_v1(record)
    return from_record(ModelSpec, record, f"the model {path}"), description.get("sha256", "")


def load_model(
    path: str | Path, device: str | torch.device = "cpu", trust_code: bool = False, module: nn.Module | None = None
) -> Model:
    """Open a model file as a callable `v(t, x)`, frozen and in evaluation mode.

    A file holds no code. If its network is the user's own, either `trust_code` lets dsrf call the factory that the
    file names, or `module` is an instance of that network, and a copy of it receives the weights.
    """
    target = pick_device(device)
    spec, checksum = read_spec(Path(path))
    weights, _ = read_tensors(Path(path), MODEL)
    with torch.random.fork_rng(devices=[]):  # Initial weights are thrown away, and should not cost the caller draws.
        if isinstance(spec.space, Latents):
            spec.space.autoencoder.open_beside(Path(path), trust_code)
        if not isinstance(spec.network, External):
            model = Model(spec)
        elif module is None:
            model = Model(spec, spec.network.build(spec.space.shape, spec.inputs, trust_code))
        else:
            model = Model(spec, spec.network.adapt(copy_network(module)))
    load_weights(model.network, weights, f"Use the network code that {path} was saved with.")
    model.sha256 = checksum
    return model.to(target).eval().requires_grad_(False)
