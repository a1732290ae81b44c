"""`dsrf run`."""

import shlex
from typing import Annotated

from typer import Option

import dsrf
from dsrf_cli import options as o
from dsrf_cli.commands.ship import sample_command
from dsrf_cli.terminal import finish, say, say_json


def run(
    preset: o.Preset = None,
    data: o.Data = None,
    size: o.Size = None,
    columns: o.Columns = None,
    model: Annotated[str | None, Option(metavar="NAME-or-FILE", help="Start from this model; train no base.")] = None,
    recipe: o.Recipe = None,
    solver: o.Solver = None,
    correction: o.Correction = None,
    conditional: o.Conditional = False,
    features: o.Features = None,
    tune: Annotated[bool | None, Option(help="Choose the pair generator by trial.")] = None,
    seeds: Annotated[
        str | None, Option(metavar="0,1,2", help="Repeat the run in a subfolder for each, and give means and stds.")
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print the plan, each setting's origin and the cost, and stop.")
    ] = False,
    run: o.RunFolder = o.DEFAULT_RUN,
    seed: o.Seed = None,
    device: o.Device = "auto",
    assignments: o.Set = None,
    overwrite: o.Overwrite = False,
    trust_code: o.TrustCode = False,
    as_json: o.Json = False,
    minutes: Annotated[float | None, Option(help="Size the whole run to about this long on this machine.")] = None,
    given: o.Given = None,
    target: o.Target = None,
    history: o.History = None,
    horizon: o.Horizon = None,
    score: o.TaskScore = None,
    autoencoder: o.Autoencoder = None,
    source: o.Source = None,
    nfe: Annotated[int | None, Option(min=1, help="The steps of the generator. By default 1.")] = None,
    verbose: Annotated[bool, Option("--verbose", help="Print every score, as the report has them.")] = False,
) -> None:
    """Train, make pairs, retrain, refine, score, export and report. Run it again to resume.

    Example: dsrf run --data photos/
    """
    from dsrf_cli import results
    from dsrf_export import export_onnx

    flags = {
        **o.data_flags(data, size, columns, given),
        **o.window_flags(target, history, horizon),
        "autoencoder.path": autoencoder,
        "source": source,
        "recipe": recipe,
        "seed": seed,
        "nfe": nfe,
        "minutes": minutes,
        "pairs.solver": solver,
        "pairs.correction": correction,
        "train.conditional": conditional or None,
        "eval.features": features,
        "eval.task": score,
        "tune.enabled": tune,
    }
    settings, workspace = o.changes(assignments, flags), dsrf.Run(run, device, overwrite, trust_code)
    if dry_run:
        estimate = dsrf.estimate(workspace, preset, settings, model)
        say_json(estimate) if as_json else results.show_estimate(estimate)
    elif seeds is not None:
        scores = dsrf.repeat(workspace, o.listed(seeds) or [], preset, settings, model, export_onnx)
        if not as_json:
            say("Means over the seeds, each with the standard deviation between them.\n")
            results.show_scores(scores)
        first = run / f"seed-{(o.listed(seeds) or [])[0]}"
        finish(as_json, {"runs": run}, f"dsrf sample --run {shlex.quote(str(first))}", scores=scores)
    else:
        report = dsrf.run_all(workspace, preset, settings, model, export_onnx)
        if verbose and not as_json:
            results.show_scores(report.scores)
            say(f"{report.verdict}\n")
        if not as_json:
            say("\n".join(report.summary))
        written = {"report": report.page, "picture": report.picture, "model": report.model, "export": report.export}
        next_step = sample_command(report.export) if report.export else ""
        shown = ("verdict", "scores", "latency", "summary", "choice", "pair_errors")
        finish(as_json, written, next_step, **{name: getattr(report, name) for name in shown})
