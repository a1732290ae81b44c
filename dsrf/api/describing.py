"""What a path holds, and what this installation can do."""

from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

import torch

from dsrf import kernels
from dsrf.data import DataSettings, open_data
from dsrf.data.episodes.summary import summary
from dsrf.data.loading import find_episodes
from dsrf.data.summary import value_range
from dsrf.devices import has_bf16, pick_device
from dsrf.errors import InputError
from dsrf.models.files import MODEL, read_spec
from dsrf.pipeline.run_folder import Run
from dsrf.planning.config import Config
from dsrf.planning.defaults import preset_names
from dsrf.planning.layers import Changes, Layer, fold
from dsrf.schema.inputs import CONDITION
from dsrf.settings import Record, parse, to_record, to_table
from dsrf.store.couplings import MANIFEST, SHARD_FILES, Coupling
from dsrf.store.tensors import is_foreign, read_tensors


def describe(path: str | Path, settings: Changes | None = None) -> Record:
    """Facts about a model, a coupling, a run folder or a dataset, under a key "kind" that says which it is.

    Models and couplings are checked against their checksums. `settings` may hold `data.*` keys.
    """
    place = Path(path)
    if place.suffix == ".safetensors" and not (place.is_file() and is_foreign(place)):
        spec, checksum = read_spec(place)
        weights, _ = read_tensors(place, MODEL)
        values = sum(tensor.numel() for tensor in weights.values())
        condition = next((to_record(one.codec) for one in spec.inputs if one.name == CONDITION), None)
        inputs = {
            "classes": list(spec.classes),
            "condition": condition,
            "inputs": [asdict(one.schema()) for one in spec.inputs],
        }
        return {"kind": "model", "sha256": checksum, "values": values, **to_table(spec), **inputs}
    if (place / MANIFEST).is_file() or any(place.glob(SHARD_FILES)):
        coupling = Coupling.open(place)
        damage = [f"{error.path.name}: {error.reason}" for error in coupling.damage().values()]
        state = {"finished": not coupling.missing(), "shards": len(coupling.shards), "damaged": damage}
        return {"kind": "coupling", **coupling.origin, "counts": coupling.counts(), **state}
    if (place / "config.toml").is_file() or (place / "run.json").is_file():
        run = Run(place, "cpu")
        return {"kind": "run", **{kind: list(run.ledger.arms(kind)) for kind in ("models", "pairs")}}
    if others := [key for key in settings or () if not key.startswith("data.")]:
        raise InputError(f"{others[0]} has no bearing on how data is read. Only data.* settings apply here.")
    return _describe_data(parse(Config, fold([Layer("", {"data.path": str(path), **(settings or {})})])[0]).data)


def _describe_data(settings: DataSettings) -> Record:
    """A file of episodes that also reads as plain rows is described both ways."""
    recording = None if settings.has_windows else find_episodes(settings.path)
    episodes = summary(recording) if recording else {}
    try:
        data = open_data(settings)
    except InputError:
        if not episodes or settings.array or settings.target or settings.given:
            raise
        return episodes
    return episodes | data.describe() | ({} if data.schema else {"range": list(value_range(data))})


def describe_installation(device: str = "auto", check: bool = False) -> Record:
    """Versions, the device, and which kernels serve it and why. With `check`, each kernel is held to its twin."""
    chosen = pick_device(device)
    facts = {
        "dsrf": version("dsrf"),
        "torch": torch.__version__,
        "device": str(chosen),
        "bf16": has_bf16(chosen),
        "threads": torch.get_num_threads(),
        "kernels": asdict(kernels.status(chosen)),
        "presets": preset_names(),
    }
    if check:
        facts["checks"] = [{**asdict(result), "ok": result.ok} for result in kernels.check(chosen)]
    return facts
