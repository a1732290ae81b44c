"""`dsrf train`, `gen-pairs`, `reflow`, `distill` and `refine`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import dsrf
from dsrf_cli import options as o
from dsrf_cli.terminal import finish


def train(
    preset: o.Preset = None,
    data: o.Data = None,
    size: o.Size = None,
    columns: o.Columns = None,
    iters: o.Iters = None,
    recipe: o.Recipe = None,
    conditional: o.Conditional = False,
    run: o.RunFolder = o.DEFAULT_RUN,
    seed: o.Seed = None,
    device: o.Device = "auto",
    assignments: o.Set = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
    given: o.Given = None,
    target: o.Target = None,
    history: o.History = None,
    horizon: o.Horizon = None,
    autoencoder: o.Autoencoder = None,
    source: o.Source = None,
    trust_code: o.TrustCode = False,
) -> None:
    """Train the base model by flow matching.

    Example: dsrf train --data table.csv --iters 5000
    """
    flags = {"recipe": recipe, "seed": seed, "train.iters": iters, "train.conditional": conditional or None}
    flags |= o.window_flags(target, history, horizon) | {"autoencoder.path": autoencoder, "source": source}
    settings = o.changes(assignments, o.data_flags(data, size, columns, given) | flags)
    model = dsrf.train(dsrf.Run(run, device, overwrite, trust_code), preset, settings)
    finish(as_json, {"model": model}, "dsrf gen-pairs", run)


def gen_pairs(
    solver: o.Solver = None,
    steps: Annotated[int | None, Option(help="Steps of euler, midpoint or heun.")] = None,
    rtol: Annotated[float | None, Option(help="rk45's relative tolerance.")] = None,
    atol: Annotated[float | None, Option(help="rk45's absolute tolerance.")] = None,
    correction: o.Correction = None,
    delta: Annotated[float | None, Option(help="The strength of the search, jitter or scale.")] = None,
    alpha: Annotated[float | None, Option(help="The projection's strength.")] = None,
    t_stop: Annotated[float | None, Option(help="Steps before this time are corrected.")] = None,
    candidates: Annotated[int | None, Option(help="Neighbours that the search tries.")] = None,
    probes: Annotated[int | None, Option(help="Probes of each divergence estimate.")] = None,
    shared_probes: Annotated[bool | None, Option(help="Give a row's candidates the same probes.")] = None,
    budget: Annotated[float | None, Option(help="Rows whose divergence is within this skip the search.")] = None,
    objective: Annotated[str | None, Option(metavar="abs|convergent|signed", help="What the search lowers.")] = None,
    ranking: Annotated[
        str | None, Option(metavar="direct|gradient", help="How the search ranks. Fastest: gradient, with --probes 1.")
    ] = None,
    tuned: Annotated[bool, Option("--tuned", help="Take the solver and correction that `dsrf tune` chose.")] = False,
    count: Annotated[int | None, Option(help="Pairs to make. A larger count extends a finished coupling.")] = None,
    batch_size: Annotated[int | None, Option(help="Rows that are integrated at once.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="By default a folder under the run's pairs/.")] = None,
    model: o.Model = None,
    run: o.RunFolder = o.DEFAULT_RUN,
    seed: o.Seed = None,
    device: o.Device = "auto",
    assignments: o.Set = None,
    overwrite: o.Overwrite = False,
    trust_code: o.TrustCode = False,
    as_json: o.Json = False,
) -> None:
    """Integrate a model to make (noise, sample) pairs. What is not given comes from the run's settings.

    Example: dsrf gen-pairs --solver euler --steps 20
    """
    flags = {
        "seed": seed,
        "pairs.count": count,
        "pairs.batch_size": batch_size,
        **o.choice("pairs.solver", solver, steps=steps, rtol=rtol, atol=atol),
        **o.choice(
            "pairs.correction",
            correction,
            delta=delta,
            alpha=alpha,
            t_stop=t_stop,
            candidates=candidates,
            probes=probes,
            shared_probes=shared_probes,
            budget=budget,
            objective=objective,
            ranking=ranking,
        ),
    }
    workspace = dsrf.Run(run, device, overwrite, trust_code)
    pairs = dsrf.generate_pairs(workspace, model, o.changes(assignments, flags), out, tuned)
    finish(as_json, {"pairs": pairs}, "dsrf reflow", run)


def reflow(
    pairs: o.Pairs = None,
    model: Annotated[
        str | None, Option(metavar="NAME-or-FILE", help="The weights to start from. By default the pairs' maker.")
    ] = None,
    iters: o.Iters = None,
    distill: Annotated[bool, Option("--distill", help="Do `dsrf distill` in its place.")] = False,
    name: o.Name = None,
    run: o.RunFolder = o.DEFAULT_RUN,
    seed: o.Seed = None,
    device: o.Device = "auto",
    assignments: o.Set = None,
    overwrite: o.Overwrite = False,
    trust_code: o.TrustCode = False,
    as_json: o.Json = False,
) -> None:
    """Retrain a model on pairs, which straightens its paths.

    Example: dsrf reflow --iters 4000
    """
    settings = o.changes(assignments, {"seed": seed, "distill.iters" if distill else "reflow.iters": iters})
    path = dsrf.reflow(dsrf.Run(run, device, overwrite, trust_code), pairs, model, settings, name, distill)
    finish(as_json, {"model": path}, "dsrf export --onnx", run)


def distill(
    pairs: o.Pairs = None,
    model: Annotated[
        str | None,
        Option(
            metavar="NAME-or-FILE",
            help="The weights to start from. By default the pairs' reflowed model, or their maker.",
        ),
    ] = None,
    iters: o.Iters = None,
    steps: Annotated[int | None, Option(help="The Euler steps that the new model samples in. By default 1.")] = None,
    name: o.Name = None,
    run: o.RunFolder = o.DEFAULT_RUN,
    seed: o.Seed = None,
    device: o.Device = "auto",
    assignments: o.Set = None,
    overwrite: o.Overwrite = False,
    trust_code: o.TrustCode = False,
    as_json: o.Json = False,
) -> None:
    """Fit a model to pairs at a fixed step count, by default one.

    Example: dsrf distill --iters 4000
    """
    settings = o.changes(assignments, {"seed": seed, "distill.iters": iters, "distill.steps": steps})
    path = dsrf.distill(dsrf.Run(run, device, overwrite, trust_code), pairs, model, settings, name)
    finish(as_json, {"model": path}, "dsrf export --onnx", run)


def refine(
    model: o.Model = None,
    data: Annotated[str | None, Option(metavar="PATH", help="The rows to match. By default the run's data.")] = None,
    iters: o.Iters = None,
    name: o.Name = None,
    run: o.RunFolder = o.DEFAULT_RUN,
    seed: o.Seed = None,
    device: o.Device = "auto",
    assignments: o.Set = None,
    overwrite: o.Overwrite = False,
    trust_code: o.TrustCode = False,
    as_json: o.Json = False,
) -> None:
    """Match a one-step model to real data, so that it can pass its teacher.

    Example: dsrf refine --iters 1000
    """
    settings = o.changes(assignments, {"data.path": data, "seed": seed, "refine.iters": iters})
    path = dsrf.refine(dsrf.Run(run, device, overwrite, trust_code), model, settings, name)
    finish(as_json, {"model": path}, "dsrf export --onnx" + " --overwrite" * (run / "generator.onnx").exists(), run)
