"""A run folder: where each stage's work lies, and which of it is the newest."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import filelock
import torch
from torch import nn

from dsrf import workers
from dsrf.data import Dataset
from dsrf.data.tabular.arrow import is_frame, save_frame
from dsrf.devices import pick_device
from dsrf.errors import InputError
from dsrf.models.files import load_model, read_spec
from dsrf.models.model import Model
from dsrf.models.spaces import Space
from dsrf.pairs.settings import PairSettings
from dsrf.planning import Changes, Config
from dsrf.planning.files import complete_config, config_text, read_config_file
from dsrf.planning.resolve import adjust, resolve
from dsrf.progress import note
from dsrf.settings import Record, from_record
from dsrf.settings.parsing import nearest
from dsrf.store.atomic import write_bytes
from dsrf.store.conflicts import ConflictError
from dsrf.store.couplings import MANIFEST, Coupling
from dsrf.store.formats import DamagedFileError, Format

BASE = "base"
LEDGER = Format("run", 1)


@dataclass(frozen=True)
class Entry:
    """A model or a coupling of the run. `arm` names its comparison arm, and is None in the main line."""

    name: str
    arm: str | None


class Run:
    """A run folder, and how to work in it.

    With `overwrite`, stored work whose settings differ is replaced; work that matches is still resumed.
    `trust_code` lets a model file import its factory.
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
        workers.join(self.device)

    @property
    def config_path(self) -> Path:
        return self.folder / "config.toml"

    @property
    def export_path(self) -> Path:
        return self.folder / "generator.onnx"

    def model_path(self, name: str) -> Path:
        return self.folder / "models" / f"{name}.safetensors"

    def pairs_path(self, name: str) -> Path:
        """The ledger holds a coupling that lies outside the run by its absolute path, which this leaves as it is."""
        return self.folder / "pairs" / name

    def training_path(self, name: str) -> Path:
        return self.folder / "training" / name

    def load(self, model: str | Path | None = None) -> Model:
        """A model of this run by name, or a model file; by default the run's newest."""
        return load_model(self.find_model(model), self.device, self.trust_code, self.module)

    def find_model(self, model: str | Path | None = None, velocity: bool = False) -> Path:
        """The file that `load` would open. With `velocity`, the default passes over distilled models."""
        if model is None:
            for entry in reversed(self.entries("models")):
                path = self.model_path(entry.name)
                if entry.arm is None and not (velocity and read_spec(path)[0].distilled_steps):
                    note(f"Using the newest model, {entry.name}.")
                    return path
            raise InputError(f"{self.folder} has no model yet. Run `dsrf train` or `dsrf import`, or give --model.")
        for path in (self.model_path(str(model)), Path(model)):
            if path.is_file():
                return path
        names = [entry.name for entry in self.entries("models")]
        hint = nearest(str(model), names) if names else "Check the path and --run."
        raise InputError(f"'{model}' is neither a model of {self.folder} nor a file. {hint}")

    def find_pairs(self, pairs: str | Path | None = None) -> Path:
        if pairs is not None:
            return self.pairs_path(str(pairs)) if self.pairs_path(str(pairs)).is_dir() else Path(pairs)
        for entry in reversed(self.entries("pairs")):
            if entry.arm is None:
                note(f"Using the newest pairs, {entry.name}.")
                return self.pairs_path(entry.name)
        raise InputError(f"{self.folder} has no pairs yet. Run `dsrf gen-pairs`, or give --pairs.")

    def model_with(self, checksum: str) -> Path | None:
        paths = (self.model_path(entry.name) for entry in self.entries("models"))
        return next((path for path in paths if path.exists() and read_spec(path)[1] == checksum), None)

    def arm_of(self, path: Path) -> str | None:
        """The comparison arm that a model's file or a coupling's folder belongs to."""
        for kind, locate in (("models", self.model_path), ("pairs", self.pairs_path)):
            for entry in self.entries(kind):
                if locate(entry.name).absolute() == path.absolute():
                    return entry.arm
        return None

    def stored_config(self) -> Config | None:
        path = self.config_path
        return complete_config(read_config_file(path)[0], path) if path.exists() else None

    def store_config(self, config: Config) -> None:
        workers.on_leader(lambda: write_bytes(self.config_path, config_text(config).encode()))

    def resolve(
        self, preset: str | Path | None, changes: Changes, recipe: str | None = None, space: Space | None = None
    ) -> tuple[Config, Dataset | None]:
        """The settings and data of a command that may start this run, or go on with it. `recipe` is its default."""
        stored, changes = self.stored_config(), self.with_saved_frame(changes)
        if stored and preset is None and "data.path" not in changes:
            return resolve(self.config_path, changes, self.device, recipe, space)
        has_work = any((self.folder / part).exists() for part in ("models", "training"))
        named_path = changes.get("data.path")
        other_data = stored and named_path and stored.data.path not in (named_path, str(Path(named_path).absolute()))
        goes_on = stored and has_work and not (self.overwrite and other_data)
        goes_on = goes_on and stored and (stored.network is None) == (space is not None)
        return resolve(preset, changes, self.device, recipe, space, stored if goes_on else None)

    def config(self, changes: Changes | None, space: Space, arm: str | None = None) -> Config:
        """The run's settings with `changes`. A folder that has none gets those that suit a model of `space`."""
        config = self.stored_config() or resolve(None, {}, self.device, "paper", space)[0]
        config = config.arm(arm, space.shape) if arm and arm in config.compare else self.as_tuned(config) or config
        return adjust(config, self.with_saved_frame(changes or {}), space.shape)

    def with_saved_frame(self, changes: Changes) -> Changes:
        """A DataFrame that is given as `data.path` becomes a file of the run, so that the run can resume."""
        if not is_frame(frame := changes.get("data.path")):
            return changes
        return {**changes, "data.path": str(workers.on_leader(lambda: save_frame(frame, self.folder / "data")))}

    def as_tuned(self, config: Config) -> Config | None:
        """`config` with the solver and the correction of the run's first pairs, if it tunes and they exist."""
        folder = self.pairs_path("reflow-1")
        if not config.tune.enabled or not (folder / MANIFEST).exists():
            return None
        try:
            request = Coupling.open(folder).request
        except DamagedFileError:  # Making pairs rebuilds the manifest.
            return None
        made = from_record(PairSettings, {key: request[key] for key in ("solver", "correction")})
        return config.with_choice(made.solver, made.correction)

    @contextmanager
    def adopting(self, config: Config) -> Iterator[None]:
        """Make `config` the run's settings, and put the old ones back if stored work turns out to disagree."""
        before = self.config_path.read_bytes() if self.config_path.exists() else None
        self.store_config(config)
        try:
            yield
        except ConflictError:
            if before is not None and workers.is_leader():
                write_bytes(self.config_path, before)
            raise

    def entries(self, kind: str) -> list[Entry]:
        """The run's "models" or "pairs", oldest first."""
        return [Entry(name, arm) for name, arm in self._ledger()[kind].items()]

    def record(self, kind: str, name: str, arm: str | None, changed: bool = True) -> None:
        """Enter work in the ledger. Work that has `changed` becomes the newest."""

        def enter(ledger: Record) -> None:
            if changed:
                ledger[kind].pop(name, None)
            ledger[kind].setdefault(name, arm)

        self._update(enter)

    def _ledger(self) -> Record:
        path = self.folder / "run.json"
        return LEDGER.read_json(path) if path.exists() else {"models": {}, "pairs": {}}

    def _update(self, change: Callable[[Record], None]) -> None:
        def write() -> None:
            self.folder.mkdir(parents=True, exist_ok=True)
            with filelock.FileLock(self.folder / ".ledger.lock"):  # Two arms may be at work in one run.
                ledger = self._ledger()
                change(ledger)
                LEDGER.write_json(self.folder / "run.json", ledger)

        workers.on_leader(write)


def disk_size(path: Path) -> int:
    return sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())
