"""Folders in which lerobot saves a diffusion policy."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from dsrf.errors import InputError
from dsrf.importing.checkpoint import Checkpoint
from dsrf.importing.imported import Imported
from dsrf.importing.lerobot_statistics import Statistics, read_statistics
from dsrf.importing.options import OWN_CALL, SAMPLING, ImportSettings
from dsrf.importing.schedulers import Scheduler
from dsrf.importing.unpickling import read_json
from dsrf.models.inputs import Input
from dsrf.models.networks import Lerobot
from dsrf.models.networks.diffusion import Diffusion
from dsrf.models.spaces import Array, Chunks, Frames
from dsrf.models.spec import ModelSpec
from dsrf.models.weights import load_weights
from dsrf.progress import note
from dsrf.settings import Record, parse

WEIGHTS = "model.safetensors"
FILES = [WEIGHTS, "policy_p*processor*"]
"""All that an import reads, beside config.json."""

_PLACES = (".", "pretrained_model", "checkpoints/last/pretrained_model")
_STATE, _ACTION = "observation.state", "action"
_SCHEDULER_KEYS = ("num_train_timesteps", "beta_start", "beta_end", "beta_schedule", "prediction_type")


def find(path: Path) -> Path | None:
    """The policy's folder, from that or its weights, a checkpoint's folder, or the output folder of lerobot-train."""
    folders = [path.parent] if path.name == WEIGHTS else [path / place for place in _PLACES]
    configs = (file for folder in folders if (file := folder / "config.json").is_file())
    return next((file.parent for file in configs if {"type", "input_features"} <= read_json(file).keys()), None)


def read_config(folder: Path) -> Record:
    """The policy's settings, if it is one that dsrf can use."""
    config = read_json(folder / "config.json")
    if config["type"] != "diffusion":
        raise InputError(
            f"{folder} holds lerobot's {config['type']} policy, and dsrf imports only its diffusion policy. "
            "Train a policy on the same dataset in its place: `dsrf info DATASET` suggests the command."
        )
    return config


def read(folder: Path, settings: ImportSettings) -> Imported:
    flags = ("shape", "time_scale", "noise_at", "weights", "heads", "predicts", "schedule", "classes", "range")
    settings.refuse(*flags, *OWN_CALL, *SAMPLING, "autoencoder", layout="a lerobot policy, whose folder says all")
    config, checkpoint = read_config(folder), Checkpoint(folder / WEIGHTS)
    try:
        spec = _spec(folder, config, read_statistics(folder, config, checkpoint.tensors))
    except KeyError as error:
        raise InputError(
            f"The settings in {folder} lack {error}. Give a folder that lerobot 0.3 or later saved."
        ) from None
    network = spec.network.build(spec.space.shape, spec.inputs)
    # torch.compile leaves its own prefix in the names.
    names = {name.replace("_orig_mod.", ""): tensor for name, tensor in checkpoint.tensors.items()}
    weights = {name.removeprefix("diffusion."): one for name, one in names.items() if name.startswith("diffusion.")}
    load_weights(network.get_submodule("inner"), weights, "Use the config.json that was saved with these weights.")
    note(
        f"Reading a lerobot diffusion policy. From {config['n_obs_steps']} step(s) of "
        f"{', '.join(one.name for one in spec.inputs)} it predicts {config['horizon']} actions, and hands out "
        f"{spec.space.row_shape[0]}. It samples by DDIM{', clipped at each step' * config['clip_sample']}."
    )
    return Imported("lerobot", spec, network, checkpoint)


def training_data(path: Path) -> Path | None:
    """The dataset that the policy at `path` was trained on, if it is on this machine."""
    if not (folder := find(path)) or not (folder / "train_config.json").is_file():
        return None
    dataset = read_json(folder / "train_config.json").get("dataset", {})
    hub = Path(os.environ.get("HF_HOME", "~/.cache/huggingface"), "lerobot")
    root = Path(dataset.get("root") or Path(os.environ.get("HF_LEROBOT_HOME", hub), str(dataset.get("repo_id"))))
    # A relative root starts where lerobot-train ran, which is mostly above its output.
    places = (start / root.expanduser() for start in (Path(), *folder.absolute().parents))
    return next((place for place in places if (place / "meta" / "info.json").is_file()), None)


def _spec(folder: Path, config: Record, statistics: Statistics) -> ModelSpec:
    features: dict[str, Any] = config["input_features"]
    cameras, scene = ([name for name in features if features[name]["type"] == kind] for kind in ("VISUAL", "ENV"))
    history, inputs = config["n_obs_steps"], []
    for key in (_STATE, *cameras, *scene[:1]):
        name, (size, *sides) = statistics.names.get(key, key), features[key]["shape"]
        centre, scale = statistics.inputs(key, features[key]["type"], size)
        if key in cameras:
            inputs.append(Input(name, Frames((history, *sides, size), tuple(centre), tuple(scale))))
        else:
            low, high = map(tuple, statistics.range(key, centre, scale))
            inputs.append(Input(name, Array((history, size), "last", tuple(centre), tuple(scale), low, high)))
    scheduler = Scheduler(folder / "config.json", {key: config[key] for key in _SCHEDULER_KEYS})
    clip = config["clip_sample_range"] if config["clip_sample"] else None
    diffusion = Diffusion.as_trained(scheduler.predicts(), scheduler.schedule(), clip and (-clip, clip), ddim=True)
    own = {one.name: config[one.name] for one in fields(Lerobot) if one.name in config}
    network = parse(Lerobot, own | {"diffusion": diffusion}, str(folder / "config.json"))
    return ModelSpec(network, _space(config, statistics, clip, inputs), inputs=tuple(inputs))


def _space(config: Record, statistics: Statistics, clip: float | None, inputs: list[Input]) -> Chunks:
    (joints,), steps, first = config["output_features"][_ACTION]["shape"], config["horizon"], config["n_obs_steps"] - 1
    centre, scale = statistics.outputs(_ACTION, joints)
    low, high = (tuple(centre + sign * clip * scale) if clip else (None,) * joints for sign in (-1, 1))
    mean, scales = (np.tile(values, (steps, 1)).tolist() for values in (centre, scale))
    dims, names = (min(config["n_action_steps"], steps - first), joints), (f"{_ACTION}[{at}]" for at in range(joints))
    given = ",".join(one.name for one in inputs)
    windows = {"target": _ACTION, "given": given, "history": first + 1, "horizon": dims[0], "max_size": None}
    return Chunks(dims, tuple(names), mean, scales, low, high, windows=windows, first=first)
