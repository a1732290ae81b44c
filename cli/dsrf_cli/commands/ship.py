"""`dsrf export` and `dsrf sample`."""

import itertools
import shlex
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import dsrf
from dsrf_cli import options as o
from dsrf_cli.terminal import finish, say, tell


def export(
    onnx: Annotated[bool, Option("--onnx", help="The format. ONNX is the only one, so this may be left out.")] = False,
    out: Annotated[Path | None, Option(metavar="FILE", help="By default generator.onnx in the run folder.")] = None,
    steps: Annotated[int | None, Option(help="Euler steps inside the file. By default 1.")] = None,
    velocity: Annotated[bool, Option("--velocity", help="Export v(t, x), for a loop of your own.")] = False,
    precision: Annotated[str, Option(metavar="fp32|fp16|int8", help="The lower ones print what they cost.")] = "fp32",
    model: o.Model = None,
    run: o.RunFolder = o.DEFAULT_RUN,
    overwrite: o.Overwrite = False,
    trust_code: o.TrustCode = False,
    as_json: o.Json = False,
    noise: Annotated[str, Option(metavar="input|inside", help="With inside, the file draws its own noise.")] = "input",
    state_dict: Annotated[
        Path | None, Option(metavar="PATH", help="Write an imported network's weights under their own keys.")
    ] = None,
    autoencoder: Annotated[
        str | None, Option(metavar="NAME-or-PATH", help="A decoder for the same latents, in place of the model's own.")
    ] = None,
) -> None:
    """Write a model as one ONNX file, checked against PyTorch, or as weights for the code that it came from.

    Example: dsrf export --onnx --out generator.onnx
    """
    from dsrf.report.wording import file_size, metric_name, number
    from dsrf_export import export_run, export_state_dict

    workspace, written, facts = dsrf.Run(run, "cpu", overwrite, trust_code), dict[str, Any](), dict[str, Any]()
    if state_dict:
        weights = export_state_dict(workspace, state_dict, model)
        written, facts = {"state_dict": weights.path}, {"temperature": weights.temperature, "call": weights.steps}
        if not as_json:
            say(weights.usage)
        if not (onnx or out or steps or velocity or autoencoder) and (precision, noise) == ("fp32", "input"):
            return finish(as_json, written, "", **facts)
    made = export_run(workspace, model, out, steps, velocity, precision, noise, autoencoder)
    if not as_json:
        say(f"{file_size(made.size)}; the largest gap to PyTorch is {made.parity_error:.1e}.")
        if change := made.tradeoff:
            say(f"Against fp32, on {change.count:,} samples:")
            say(f"  size: {file_size(change.fp32_size)} -> {file_size(made.size)}")
            say(f"  samples a second on {change.provider}: {number(change.fp32_rate)} -> {number(change.rate)}")
            say(f"  {metric_name(change.metric)}: {number(change.fp32_score)} -> {number(change.score)}")
    facts |= {key: getattr(made, key) for key in ("size", "steps", "precision", "parity_error", "tradeoff")}
    return finish(as_json, {"export": made.path, **written}, "" if velocity else sample_command(made.path), **facts)


def sample_command(export: Path) -> str:
    from dsrf_export import read_metadata

    about = read_metadata(export)
    if about.source["name"] == "data":
        return f"dsrf sample {shlex.quote(str(export))} --source ROWS"
    flags = (
        " --given CONDITIONS" if len(about.inputs) > bool(about.classes) else " --columns all" if about.schema else ""
    )
    return f"dsrf sample {shlex.quote(str(export))}{flags}"


def sample(
    file: Annotated[Path | None, Argument(metavar="FILE.onnx", help="An export. By default the run's model.")] = None,
    count: Annotated[
        int | None,
        Option(min=1, help="By default 64 images or arrays, or 5,000 points. With --given: for each, by default 1."),
    ] = None,
    steps: Annotated[int | None, Option(min=1, help="Euler steps, for a model. By default 1.")] = None,
    label: Annotated[str | None, Option(metavar="A,B,...", help="Classes to draw, by name or number.")] = None,
    out: Annotated[
        Path | None, Option(metavar="PATH", help=".npy, .npz, .csv, .parquet, .xlsx, .png, or a folder of PNGs.")
    ] = None,
    batch_size: Annotated[int | None, Option(min=1, help="Samples that are made at once.")] = None,
    model: o.Model = None,
    run: o.RunFolder = o.DEFAULT_RUN,
    seed: o.Seed = None,
    device: Annotated[str, Option(help="auto, cpu, cuda[:N]; tensorrt for an export, mps for a model.")] = "auto",
    overwrite: o.Overwrite = False,
    trust_code: o.TrustCode = False,
    as_json: o.Json = False,
    columns: Annotated[
        str | None, Option(metavar="all|A,B,...", help="A table's columns to write. By default its numeric ones.")
    ] = None,
    given: Annotated[
        list[str] | None,
        Option(
            metavar="PATH", help="The conditions to sample for: a table, images, arrays or FILE:ARRAY. May be repeated."
        ),
    ] = None,
    source: Annotated[
        str | None, Option(metavar="PATH", help="The rows to start from, for a model of --source.")
    ] = None,
) -> None:
    """Draw samples from an export or a model. A seed gives the same ones from both.

    Example: dsrf sample dsrf-run/generator.onnx --count 1000 --out samples.npy
    """
    from dsrf_export import Sampler
    from dsrf_export.writers.forms import form_of

    if file and model:
        raise dsrf.InputError("Both a file and --model were given. Sample from one of them.")
    named = file or model
    if named and Path(named).suffix.lower() == ".onnx":
        sampler = Sampler(named, device)
        if steps not in (None, sampler.metadata.steps):
            raise dsrf.InputError(
                f"{named} has {sampler.metadata.steps} step(s) built in. Export again with --steps {steps}."
            )
        tell(f"Sampling on {sampler.provider}.")
        space, inputs = sampler.metadata.space, sampler.metadata.inputs
        draw = partial(sampler.row_batches, batch_size=batch_size)
    else:
        from dsrf.settings import to_record

        flow = dsrf.Run(run, device, trust_code=trust_code).load(named)
        space, inputs = to_record(flow.spec.space), flow.spec.schemas
        draw = partial(flow.row_batches, steps=steps, batch_size=batch_size)
    names = [*space.get("columns", ()), *(column["name"] for column in space.get("schema", ()))]
    classes = [name for one in inputs if one.name == "label" for name in one.space.get("names", ())]
    form = form_of(space, o.listed(columns, names))
    if source and [one.name for one in inputs] != ["source"]:
        raise dsrf.InputError("This model starts from noise, so it takes no --source. For conditions, give --given.")
    conditions: Any = (given := [source] if source else given)
    if given and any(one.name != "label" for one in inputs):
        from dsrf.data.condition_files import read_conditions

        conditions = read_conditions(",".join(given), [one for one in inputs if not label or one.name != "label"])
    count = count or (1 if given else form.count)
    batches = draw(count, seed or 0, o.listed(label, classes), given=conditions)
    count *= max(
        (len(next(iter(rows.values())) if isinstance(rows, dict) else rows) for rows in (conditions or {}).values()),
        default=1,
    )
    path = form.write(batches, count, out or _free_name(form.suffix), overwrite)
    finish(as_json, {"samples": path}, "", count=count)


def _free_name(suffix: str) -> Path:
    names = (Path(f"samples{f'-{number}' if number > 1 else ''}{suffix}") for number in itertools.count(1))
    return next(name for name in names if not name.exists())
