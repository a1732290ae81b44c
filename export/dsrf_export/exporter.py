"""From a model to one checked ONNX file."""

import hashlib
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from dsrf.errors import DsrfError, InputError
from dsrf.importing.autoencoder import open_autoencoder
from dsrf.models.files import checksum_of, load_model
from dsrf.models.model import Model
from dsrf.models.spaces import Latents
from dsrf.models.weights import copy_network
from dsrf.progress import Task, note, warn
from dsrf.schema.feeds import Feed
from dsrf.schema.inputs import CONDITION
from dsrf.settings import differences, to_record
from dsrf.store.atomic import explained_write, replacing_output
from dsrf.store.conflicts import refuse_changes
from dsrf_export.checks import Reference, Score, check_drawing, measure_tradeoff
from dsrf_export.graph import storage
from dsrf_export.parts import TRIAL_STEPS, Parts
from dsrf_export.serve.metadata import Metadata, Tradeoff
from dsrf_export.serve.runtime import read_metadata

_PRECISIONS = ("fp32", "fp16", "int8")
_OTHER_LATENTS = 0.25  # The RMS gap between two decoders' pictures in [-1, 1].


@dataclass(frozen=True)
class ExportReport:
    """What `export_onnx` wrote, and what it measured."""

    path: Path
    size: int
    """The size is in bytes."""
    steps: int | None
    """`None` for a velocity export."""
    precision: str
    parity_error: float
    """The largest gap to PyTorch at batch 1 and 7, in the flow's units: a grey level is 1 / 127.5."""
    tradeoff: Tradeoff | None
    """Only fp16 and int8 exports have one."""
    reused: bool
    """The same export was there already, so it was only checked again."""


def export_onnx(
    model: Model | str | Path,
    out: str | Path,
    steps: int | None = None,
    velocity: bool = False,
    precision: str = "fp32",
    overwrite: bool = False,
    score: Score | None = None,
    noise: str = "input",
    autoencoder: str | None = None,
    feed: Feed | None = None,
) -> ExportReport:
    """Write `sample(noise)` with `steps` Euler steps inside, or with `velocity` the network's `v(t, x)` alone.

    The file takes the name `out` only once it has matched PyTorch. For fp16 and int8, `score(samples)` gives the
    `(metric, value)` to compare with fp32's; without it, the comparison is the RMS gap between their samples.
    With `noise="inside"` the file draws its own noise, and is checked before the random node is added. `autoencoder`
    names a decoder to take the place of a latent model's own. `feed(rows)` gives real inputs by name, for any range of
    row numbers, on which fp16 and int8 are calibrated and compared.
    """
    out = Path(out)
    # A copy, so that the caller's model keeps its device and its mode.
    model = copy_network(model).cpu().eval().requires_grad_(False) if isinstance(model, Model) else load_model(model)
    model = _with_autoencoder(model, autoencoder) if autoencoder else model
    metadata = _describe(model, steps, velocity, precision)
    _check_noise(noise, metadata)
    with explained_write(out):
        replaced = _replaced_export(out, replace(metadata, noise=noise), overwrite)
    existing = replaced if replaced and _identity(replaced) == _identity(metadata) else None
    reference = Reference(model, metadata, feed)
    if existing and noise == "input":
        try:
            return _report(out, existing, reference.check(out, precision), reused=True)
        except DsrfError:
            note(f"{out} no longer matches its model, so it is written again.")

    is_large, data = _weight_bytes(model) > storage.LARGEST_FILE, _data_path(out, replace(metadata, noise=noise))
    with replacing_output(out) as temporary, Task("export", 3, "stages") as task:
        temporary.touch()  # A place that cannot be written fails before the long work.
        with tempfile.TemporaryDirectory(".partial", f".{out.name}.", out.parent) as folder:
            task.advance(0, "tracing")
            parts = Parts.of(model, metadata.steps, storage.Storage(Path(folder) if is_large else None))
            task.advance(1, "writing")
            if precision != "fp32":
                parts, tradeoff = _reduce(parts, model, metadata, reference, score, feed)
                metadata = replace(metadata, tradeoff=tradeoff)
            parts.storage.write(parts.joined(metadata), written := Path(folder, out.name), data.name)
            task.advance(1, "checking")
            parity_error = reference.check(written, precision)
            if noise == "inside":
                parts.storage.write(parts.joined(metadata := replace(metadata, noise=noise)), written, data.name)
                check_drawing(written, model, metadata)
            written.replace(temporary)
            if written.with_name(data.name).exists():
                written.with_name(data.name).replace(data)
                note(f"The weights pass 2 GiB, so they lie in {data.name}. Keep that file beside {out.name}.")
            task.advance(1, "")
    if replaced and _data_path(out, replaced) != data:
        _data_path(out, replaced).unlink(missing_ok=True)
    return _report(out, metadata, parity_error, reused=False)


def _describe(model: Model, steps: int | None, velocity: bool, precision: str) -> Metadata:
    if precision not in _PRECISIONS:
        raise InputError(f"'{precision}' is not a precision for an export. Use {', '.join(_PRECISIONS)}.")
    if velocity:
        model.require_velocity()
        if steps is not None:
            raise InputError("A velocity export holds no Euler steps. Leave out either --steps or --velocity.")
    spec, inputs = to_record(model.spec), () if velocity and model.spec.has_source else model.spec.schemas
    if velocity and (taken := {"t", "x", "velocity"}.intersection(one.name for one in inputs)):
        raise InputError(f"A velocity export needs the name '{min(taken)}', which an input has. Leave out --velocity.")
    return Metadata(
        steps=None if velocity else model.step_count(steps),
        precision=precision,
        shape=model.shape,
        source=spec["source"],
        space=_without_unknown_range(spec["space"]),
        classes=model.spec.classes,
        condition=next((one.space for one in inputs if one.name == CONDITION), None),
        inputs=inputs,
        lineage=tuple(_without_folders(spec["lineage"])),
        model_sha256=checksum_of(model),
        temperature=model.spec.temperature,
    )


def _check_noise(noise: str, metadata: Metadata) -> None:
    if noise not in ("input", "inside"):
        raise InputError(f"--noise is input or inside, and not '{noise}'.")
    if noise == "inside" and metadata.steps is None:
        raise InputError("A velocity export takes no noise. Leave out either --noise or --velocity.")
    if noise == "inside" and metadata.source["name"] != "normal":
        raise InputError("--noise inside draws normal noise, and this model starts from something else. Leave it out.")


def _without_unknown_range(space: dict[str, Any]) -> dict[str, Any]:
    """An imported array has met no data. Its model holds a range of 0 to 0, as only a constant with no scale can."""
    is_unknown = space["name"] in ("array", "masked") and any(space["scale"]) and not any(space["low"] + space["high"])
    return space | {"low": None, "high": None} if is_unknown else space


def _without_folders(value: Any) -> Any:
    """An export travels, and should not tell how its maker's disk is laid out."""
    if isinstance(value, dict):
        return {key: _without_folders(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_folders(item) for item in value]
    if isinstance(value, str) and (PureWindowsPath(value).root or value.startswith(("~/", "../"))):
        return PureWindowsPath(value).name  # It reads both kinds of slash.
    return value


def _replaced_export(out: Path, wanted: Metadata, overwrite: bool) -> Metadata | None:
    """The metadata of the file at `out`, if it is an export. Any but the wanted one needs `overwrite`."""
    if out.is_dir() or out.suffix.lower() != ".onnx":
        raise InputError(f"{out} cannot be an export. Name a file that ends in .onnx.")
    if not out.exists():
        return None
    try:
        found = read_metadata(out)
    except InputError as error:
        if overwrite:
            return None
        raise InputError(
            f"{out} exists, and is not an export that this dsrf can read. Use another --out, or pass --overwrite."
        ) from error
    if not overwrite:
        refuse_changes(out, differences(_identity(found), _identity(wanted)), "another --out")
    return found


def _identity(metadata: Metadata) -> dict[str, object]:
    steps = metadata.steps or "none (velocity)"
    return {
        "model": metadata.model_sha256[:16],
        "steps": steps,
        "precision": metadata.precision,
        "noise": metadata.noise,
    }


def _reduce(
    parts: Parts, model: Model, metadata: Metadata, reference: Reference, score: Score | None, feed: Feed | None
) -> tuple[Parts, Tradeoff]:
    """`parts` in the metadata's precision. They are held to PyTorch in fp32 first, where the check can be strict."""
    runnable, trial = (
        parts.storage.runnable,
        replace(metadata, steps=metadata.steps or TRIAL_STEPS, inputs=model.spec.schemas),
    )
    reference.check(full := runnable(parts.joined(metadata)), "fp32")
    if feed is None and model.spec.needs_rows:
        warn(
            f"With no real inputs at hand, {metadata.precision} is calibrated and compared on made-up ones, and may do "
            "worse on yours. Export from a run that has its data, or from Python pass `feed`."
        )
    reduced = parts.reduced(model, trial, feed)
    reference.check(runnable(reduced.joined(metadata)), metadata.precision)  # Do not score a broken graph.
    graphs = (runnable(parts.joined(trial)), runnable(reduced.joined(trial)))
    size = len(full) if isinstance(full, bytes) else _weight_bytes(model)
    return reduced, measure_tradeoff(*graphs, size, model, trial, score, feed)


def _weight_bytes(model: Model) -> int:
    modules = [model.network, *([space.autoencoder.module] if isinstance(space := model.spec.space, Latents) else [])]
    return sum(tensor.nbytes for module in modules for tensor in module.state_dict().values())


def _with_autoencoder(model: Model, name: str) -> Model:
    """The model with another decoder for the same latents."""
    if not isinstance(own := model.spec.space, Latents):
        raise InputError("--autoencoder replaces a latent model's decoder, and this model has none. Leave it out.")
    other = replace(Latents.decoded_by(open_autoencoder(name), own.dims), mean=own.mean, std=own.std)
    if other.row_shape != own.row_shape:
        raise InputError(
            f"{name} makes pictures of shape {other.row_shape}, and this model's decoder makes {own.row_shape}. "
            "Give a decoder for the same latents."
        )
    rows = range(2)
    states = model.generator().states(model.noise(0, rows), model.spec.batch(model.spec.dummy_values(rows)))
    gap = float(
        np.sqrt(np.square(own.normalized_error(own.decode(states).numpy(), other.decode(states).numpy())).mean())
    )
    finding = (
        f"The pictures of {name} differ from those of {own.autoencoder.source} by {127.5 * gap:.0f} grey levels (RMS)"
    )
    note(f"{finding}.") if gap <= _OTHER_LATENTS else warn(f"{finding}, so it may be made for other latents.")
    return model.with_spec(space=other)


def _data_path(out: Path, metadata: Metadata) -> Path:
    """Where a large export has its weights. Each export has a name of its own, so none overwrites another's."""
    mark = hashlib.sha256(repr(_identity(metadata)).encode()).hexdigest()[:8]
    return out.with_name(f"{out.stem}-{mark}.onnx.data")


def _report(out: Path, metadata: Metadata, parity_error: float, reused: bool) -> ExportReport:
    size = sum(path.stat().st_size for path in (out, _data_path(out, metadata)) if path.exists())
    return ExportReport(out, size, metadata.steps, metadata.precision, parity_error, metadata.tradeoff, reused)
