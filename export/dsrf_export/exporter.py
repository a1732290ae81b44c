"""From a model to one checked ONNX file."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import onnx

from dsrf.errors import DsrfError, InputError
from dsrf.models.files import checksum_of, load_model
from dsrf.models.model import Model
from dsrf.models.tracing import context_feeds, trace_decoder, trace_encoder, trace_velocity
from dsrf.models.weights import copy_network
from dsrf.progress import Task, note
from dsrf.schema.inputs import CONDITION
from dsrf.settings import differences, to_record
from dsrf.store.atomic import explained_write, replacing
from dsrf.store.conflicts import refuse_changes
from dsrf_export.checks import Reference, Score, check_drawing, measure_tradeoff
from dsrf_export.graph.drawing import with_noise_inside
from dsrf_export.graph.editing import cleaned, finished, scoped
from dsrf_export.graph.folding import fold_time
from dsrf_export.graph.fusing import fuse_channel_affines
from dsrf_export.graph.joining import sampler_graph, velocity_graph
from dsrf_export.graph.precision import to_fp16, to_int8
from dsrf_export.serve.metadata import KEY, Metadata, Tradeoff
from dsrf_export.serve.runtime import Feeds, read_metadata
from dsrf_export.serve.sampler import default_batch_size

_PRECISIONS = ("fp32", "fp16", "int8")
_LARGEST_FILE = 2**31 - 2**24  # Protobuf's limit, less room for the nodes.
_IR_VERSION = 8  # The oldest that holds the opset; a runtime refuses any that is newer than itself.
_TRIAL_STEPS = 8  # A velocity export has no steps of its own to be calibrated and scored with.
_CALIBRATION_BATCHES = 4


@dataclass(frozen=True)
class ExportReport:
    """What `export_onnx` wrote, and what it measured."""

    path: Path
    size: int
    """In bytes."""
    steps: int | None
    """`None` for a velocity export."""
    precision: str
    parity_error: float
    """The largest gap to PyTorch at batch 1 and 7, in the flow's units: a grey level is 1 / 127.5."""
    tradeoff: Tradeoff | None
    """For fp16 and int8."""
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
) -> ExportReport:
    """Write `sample(noise)` with `steps` Euler steps inside, or with `velocity` the network's `v(t, x)` alone.

    The file takes the name `out` only once it has matched PyTorch. For fp16 and int8, `score(samples)` gives the
    `(metric, value)` to compare with fp32's; without it, the comparison is the RMS gap between their samples.
    With `noise="inside"` the file draws its own noise, and is checked before the random node is added.
    """
    out = Path(out)
    # A copy, so that the caller's model keeps its device and its mode.
    model = copy_network(model).cpu().eval().requires_grad_(False) if isinstance(model, Model) else load_model(model)
    metadata = _describe(model, steps, velocity, precision)
    _check_noise(noise, metadata)
    with explained_write(out):
        existing = _same_export(out, replace(metadata, noise=noise), overwrite)
    reference = Reference(model, metadata)
    if existing and noise == "input":
        try:
            return _report(out, existing, reference.check(out, precision), reused=True)
        except DsrfError:
            note(f"{out} no longer matches its model, so it is written again.")

    with replacing(out) as temporary, Task("export", 3, "stages") as task:
        temporary.touch()  # A place that cannot be written fails before the long work.
        task.advance(0, "tracing")
        parts = _Parts.of(model, metadata.steps)
        task.advance(1, "writing")
        if precision != "fp32":
            parts, tradeoff = _reduce(parts, model, metadata, reference, score)
            metadata = replace(metadata, tradeoff=tradeoff)
        temporary.write_bytes(parts.serialise(metadata))
        task.advance(1, "checking")
        parity_error = reference.check(temporary, precision)
        if noise == "inside":
            temporary.write_bytes(parts.serialise(metadata := replace(metadata, noise=noise)))
            check_drawing(temporary, model, metadata)
        task.advance(1, "")
    return _report(out, metadata, parity_error, reused=False)


def _describe(model: Model, steps: int | None, velocity: bool, precision: str) -> Metadata:
    if precision not in _PRECISIONS:
        raise InputError(f"'{precision}' is not a precision for an export. Use {', '.join(_PRECISIONS)}.")
    if velocity:
        model.require_velocity()
        if steps is not None:
            raise InputError("A velocity export holds no Euler steps. Leave out either --steps or --velocity.")
    if (size := sum(tensor.nbytes for tensor in model.network.state_dict().values())) > _LARGEST_FILE:
        raise InputError(f"The weights take {size / 2**30:.1f} GiB, and one ONNX file holds 2. Use a smaller network.")
    spec, inputs = to_record(model.spec), tuple(one.schema() for one in model.spec.inputs)
    if velocity and (taken := {"t", "x", "velocity"}.intersection(one.name for one in inputs)):
        raise InputError(f"A velocity export needs the name '{min(taken)}', which an input has. Leave out --velocity.")
    return Metadata(
        steps=None if velocity else model.step_count(steps),
        precision=precision,
        shape=model.shape,
        source=spec["source"],
        space=spec["space"],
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
        raise InputError("--noise inside draws normal noise, and this model starts from a mixture. Leave it out.")


def _without_folders(value: Any) -> Any:
    """An export travels, and should not tell how its maker's disk is laid out."""
    if isinstance(value, dict):
        return {key: _without_folders(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_folders(item) for item in value]
    if isinstance(value, str) and (PureWindowsPath(value).root or value.startswith(("~/", "../"))):
        return PureWindowsPath(value).name  # It reads both kinds of slash.
    return value


def _same_export(out: Path, wanted: Metadata, overwrite: bool) -> Metadata | None:
    """The metadata of the file at `out`, if that is the wanted export. Any other file needs `overwrite`."""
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
    old, new = _identity(found), _identity(wanted)
    if not overwrite:
        refuse_changes(out, differences(old, new), "another --out")
    return found if old == new else None


def _identity(metadata: Metadata) -> dict[str, object]:
    steps = metadata.steps or "none (velocity)"
    return {
        "model": metadata.model_sha256[:16],
        "steps": steps,
        "precision": metadata.precision,
        "noise": metadata.noise,
    }


@dataclass(frozen=True)
class _Parts:
    """A generator's three parts. Only the network is reduced in precision."""

    encoder: onnx.GraphProto
    network: onnx.ModelProto
    decoder: onnx.GraphProto

    @classmethod
    def of(cls, model: Model, steps: int | None) -> "_Parts":
        network = cleaned(trace_velocity(model, steps))
        if steps == 1:
            fold_time(network, (model.spec.own_lengths, model.spec.other_lengths))
        fuse_channel_affines(network)
        encoder = scoped(trace_encoder(model), "encoder") if model.spec.inputs else onnx.GraphProto()
        return cls(encoder, finished(network), scoped(trace_decoder(model), "decoder"))

    def serialise(self, metadata: Metadata) -> bytes:
        if metadata.steps is None:
            graph = velocity_graph(self.encoder, self.network.graph)
        else:
            graph = sampler_graph(self.encoder, self.network.graph, metadata.steps, self.decoder, metadata.temperature)
            graph = with_noise_inside(graph) if metadata.noise == "inside" else graph
        opsets = [opset for opset in self.network.opset_import if not opset.domain]
        export = onnx.helper.make_model(graph, ir_version=_IR_VERSION, opset_imports=opsets, producer_name="dsrf")
        export.metadata_props.add(key=KEY, value=metadata.to_json())
        return export.SerializeToString()


def _reduce(
    parts: _Parts, model: Model, metadata: Metadata, reference: Reference, score: Score | None
) -> tuple[_Parts, Tradeoff]:
    """`parts` in the metadata's precision. They are held to PyTorch in fp32 first, where the check can be strict."""
    full = parts.serialise(metadata)
    reference.check(full, "fp32")
    trial, is_half = replace(metadata, steps=metadata.steps or _TRIAL_STEPS), metadata.precision == "fp16"
    network = to_fp16(parts.network) if is_half else to_int8(parts.network, _calibration(model, trial))
    reduced = replace(parts, network=network)
    reference.check(reduced.serialise(metadata), metadata.precision)  # Do not score a broken graph.
    return reduced, measure_tradeoff(parts.serialise(trial), reduced.serialise(trial), len(full), model, trial, score)


def _calibration(model: Model, metadata: Metadata) -> Iterator[Feeds]:
    """What the network meets along the sampler's own paths, on other noise than the scores use."""
    generator, size = model.generator(metadata.steps), default_batch_size(metadata)
    chosen = set(np.linspace(0, generator.steps - 1, _TRIAL_STEPS).round())
    for start in range(0, _CALIBRATION_BATCHES * size, size):
        rows = range(start, start + size)
        x, context = model.spec.temperature * model.noise(1, rows), model.context(rows)
        feeds = {name: tensor.numpy() for name, tensor in context_feeds(context).items()}
        for step, moved in enumerate(generator.path(x, context)):
            if step in chosen:
                yield feeds | {"t": np.full(size, step / generator.steps, np.float32), "x": x.numpy()}
            x = moved


def _report(out: Path, metadata: Metadata, parity_error: float, reused: bool) -> ExportReport:
    size = out.stat().st_size
    return ExportReport(out, size, metadata.steps, metadata.precision, parity_error, metadata.tradeoff, reused)
