"""How a lerobot policy normalises its observations and its actions."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from torch import Tensor

from dsrf.errors import InputError
from dsrf.importing.checkpoint import Checkpoint
from dsrf.importing.unpickling import read_json
from dsrf.settings import Record

_ENDS = {"MIN_MAX": ("min", "max"), "QUANTILES": ("q01", "q99"), "QUANTILE10": ("q10", "q90")}
"""The statistics that each of these modes maps to -1 and 1."""
_HARMLESS = ("to_batch_processor", "device_processor", "rename_observations_processor")
_USUAL_STDS = 4

Affine = tuple[np.ndarray, np.ndarray]
"""A centre and a scale: the network works with `(value - centre) / scale`."""


@dataclass(frozen=True)
class _Normaliser:
    origin: Path
    modes: Mapping[str, str]
    tensors: Mapping[str, Tensor]

    def statistic(self, key: str, name: str) -> np.ndarray | None:
        found = self.tensors.get(f"{key}.{name}", self.tensors.get(f"buffer_{key.replace('.', '_')}.{name}"))
        return None if found is None else found.double().numpy().ravel()

    def affine(self, key: str, kind: str, size: int) -> Affine:
        if (mode := self.modes.get(kind, "IDENTITY")) == "IDENTITY":
            return np.zeros(size), np.ones(size)
        if mode != "MEAN_STD" and mode not in _ENDS:
            raise InputError(f"{self.origin} normalises {key} by {mode}, which dsrf does not know. Upgrade dsrf.")
        first, second = (self.statistic(key, name) for name in _ENDS.get(mode, ("mean", "std")))
        if first is None or second is None or not np.isfinite([first, second]).all():
            raise InputError(
                f"{self.origin} has no statistics for {key}, so the policy's units are unknown. "
                "Give the whole folder that lerobot saved, with its policy_*processor* files."
            )
        return (first, second) if mode == "MEAN_STD" else ((first + second) / 2, (second - first) / 2)


@dataclass(frozen=True)
class Statistics:
    before: _Normaliser
    after: _Normaliser
    names: Mapping[str, str]
    """The robot's own name for each observation that the policy knows by another."""

    def inputs(self, key: str, kind: str, size: int) -> Affine:
        """lerobot maps a constant to -1 by its range, and to 0 by its std. It would blow up any other value there."""
        centre, scale = self.before.affine(key, kind, size)
        return centre + ((scale == 0) & (self.before.modes.get(kind) in _ENDS)), np.where(scale == 0, 1, scale)

    def outputs(self, key: str, size: int) -> Affine:
        return self.after.affine(key, "ACTION", size)

    def range(self, key: str, centre: np.ndarray, scale: np.ndarray) -> Affine:
        """The least and the greatest value in training. Old folders may not have them."""
        low, high = (self.before.statistic(key, name) for name in ("min", "max"))
        return (
            (centre - _USUAL_STDS * scale, centre + _USUAL_STDS * scale) if low is None or high is None else (low, high)
        )


def read_statistics(folder: Path, config: Record, weights: Mapping[str, Tensor]) -> Statistics:
    """lerobot 0.4 keeps them in processor files, and earlier releases among the weights."""
    if (folder / "policy_preprocessor.json").is_file():
        before, names = _processor(folder / "policy_preprocessor.json", "normalizer_processor")
        return Statistics(before, _processor(folder / "policy_postprocessor.json", "unnormalizer_processor")[0], names)
    before, after = (
        _Normaliser(
            folder, config["normalization_mapping"], {key.removeprefix(prefix): weights[key] for key in weights}
        )
        for prefix in ("normalize_inputs.", "unnormalize_outputs.")
    )
    return Statistics(before, after, {})


def _processor(file: Path, normaliser: str) -> tuple[_Normaliser, dict[str, str]]:
    found, names = _Normaliser(file, {}, {}), dict[str, str]()
    for step in read_json(file)["steps"]:
        kind, config = step.get("registry_name") or step["class"], step["config"]
        names |= {theirs: ours for ours, theirs in config.get("rename_map", {}).items()}
        if kind == normaliser and config.get("normalize_observation_keys") is None:
            tensors = Checkpoint(file.with_name(step["state_file"])).tensors if "state_file" in step else {}
            found = _Normaliser(file, config["norm_map"], tensors)
        elif kind not in _HARMLESS:
            raise InputError(
                f"{file} has the step {kind} in a form that dsrf cannot honour. Remove it from a copy of the folder, "
                "and apply it yourself to the data and around the export."
            )
    return found, names
