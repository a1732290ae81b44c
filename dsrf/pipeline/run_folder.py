"""A run folder: where each stage's work lies, and which of it is the newest."""

import copy
from pathlib import Path

import torch
from torch import nn

from dsrf import workers
from dsrf.devices import pick_device
from dsrf.errors import InputError
from dsrf.models.files import load_model, read_spec
from dsrf.models.model import Model
from dsrf.pipeline.ledger import Ledger
from dsrf.progress import note
from dsrf.settings.parsing import nearest


class Run:
    """A run folder, and how to work in it.

    With `overwrite`, stored work whose settings differ is replaced; work that matches is still resumed.
    `trust_code` lets a model file import its factory, and stored settings their score function.
    """

    def __init__(
        self,
        folder: str | Path = "dsrf-run",
        device: str | torch.device = "auto",
        overwrite: bool = False,
        trust_code: bool = False,
    ) -> None:
        self.folder = Path(folder)
        if self.folder.is_file():
            raise InputError(f"{self.folder} is a file, and a run is a folder. Give --run another name.")
        self.device = pick_device(device)
        self.overwrite, self.trust_code = overwrite, trust_code
        self.module: nn.Module | None = None  # A network that was handed in from Python, and has no factory.
        self.named_code: set[str] = set()  # The functions that the caller named just now, and so trusts.
        workers.join(self.device)

    def at(self, folder: Path) -> "Run":
        """Another folder to work in, on the same device and with the same permissions."""
        other = copy.copy(self)
        other.folder = folder
        return other

    @property
    def config_path(self) -> Path:
        return self.folder / "config.toml"

    @property
    def plan_path(self) -> Path:
        return self.folder / "plan.json"

    @property
    def ledger(self) -> Ledger:
        return Ledger(self.folder)

    @property
    def export_path(self) -> Path:
        return self.folder / "generator.onnx"

    @property
    def owner_keys_path(self) -> Path:
        return self.folder / "import" / "keys.safetensors"

    def model_path(self, name: str) -> Path:
        return self.folder / "models" / f"{name}.safetensors"

    def pairs_path(self, name: str) -> Path:
        """The ledger holds a coupling that lies outside the run by its absolute path, which this leaves as it is."""
        return self.folder / "pairs" / name

    def training_path(self, name: str) -> Path:
        return self.folder / "training" / name

    def frame_path(self, saved: str) -> Path:
        """The run's own copy of a DataFrame that was saved as that file."""
        return self.folder / "data" / Path(saved).name

    def load(self, model: str | Path | None = None) -> Model:
        """A model of this run by name, or a model file; by default the run's newest."""
        return load_model(self.find_model(model), self.device, self.trust_code, self.module)

    def find_model(self, model: str | Path | None = None, velocity: bool = False) -> Path:
        """The file that `load` would open. With `velocity`, the default passes over distilled models."""
        if model is None:
            for name in reversed(self.ledger.main_line("models")):
                if not (velocity and read_spec(self.model_path(name))[0].distilled_steps):
                    note(f"Using the newest model, {name}.")
                    return self.model_path(name)
            raise InputError(f"{self.folder} has no model yet. Run `dsrf train` or `dsrf import`, or give --model.")
        for path in (self.model_path(str(model)), Path(model)):
            if path.is_file():
                return path
        names = list(self.ledger.arms("models"))
        hint = nearest(str(model), names) if names else "Check the path and --run."
        raise InputError(f"'{model}' is neither a model of {self.folder} nor a file. {hint}")

    def find_pairs(self, pairs: str | Path | None = None) -> Path:
        if pairs is not None:
            return self.pairs_path(str(pairs)) if self.pairs_path(str(pairs)).is_dir() else Path(pairs)
        if not (names := self.ledger.main_line("pairs")):
            raise InputError(f"{self.folder} has no pairs yet. Run `dsrf gen-pairs`, or give --pairs.")
        note(f"Using the newest pairs, {names[-1]}.")
        return self.pairs_path(names[-1])

    def pairs_name(self, folder: Path) -> str:
        """The name for which `pairs_path` gives `folder`."""
        return folder.name if folder.absolute().parent == self.pairs_path("").absolute() else str(folder.absolute())

    def model_with(self, checksum: str) -> Path | None:
        paths = map(self.model_path, self.ledger.arms("models"))
        return next((path for path in paths if path.exists() and read_spec(path)[1] == checksum), None)

    def arm_of(self, path: Path) -> str | None:
        """The comparison arm that a model's file or a coupling's folder belongs to."""
        if path.absolute() == self.model_path(path.stem).absolute():
            return self.ledger.arms("models").get(path.stem)
        return self.ledger.arms("pairs").get(self.pairs_name(path))


def disk_size(path: Path) -> int:
    return sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())
