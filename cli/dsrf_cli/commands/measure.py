"""`dsrf eval`, `tune`, `diagnose` and `report`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import dsrf
from dsrf_cli import options as o
from dsrf_cli.terminal import finish, is_leader, say


def eval_(
    models: o.Models = None,
    nfe: Annotated[str | None, Option(metavar="1,5,20", help="The Euler step counts to score at.")] = None,
    count: Annotated[int | None, Option(help="Samples behind each score.")] = None,
    features: o.Features = None,
    samples: Annotated[Path | None, Option(metavar="PATH", help="Score these samples, and no model.")] = None,
    data: Annotated[str | None, Option(metavar="PATH", help="The reference. By default the run's data.")] = None,
    columns: o.Columns = None,
    run: o.RunFolder = o.DEFAULT_RUN,
    seed: o.Seed = None,
    device: o.Device = "auto",
    assignments: o.Set = None,
    trust_code: o.TrustCode = False,
    as_json: o.Json = False,
    score: o.TaskScore = None,
) -> None:
    """Score a model over step counts, or a file of samples, against the data.

    Example: dsrf eval --nfe 1,5,20
    """
    from dsrf_cli.results import show_scores

    if samples and (models or nfe or count or score):
        raise dsrf.InputError("--samples scores a file as it is. Leave out --model, --nfe, --count and --score.")
    flags = {"seed": seed, "eval.nfe": o.listed(nfe), "eval.count": count, "eval.features": features}
    settings = o.changes(assignments, o.data_flags(data, None, columns) | flags | {"eval.task": score})
    workspace = dsrf.Run(run, device, trust_code=trust_code)
    if samples:
        scores = dsrf.evaluate_samples(workspace, samples, settings)
    else:
        scores = dsrf.evaluate(workspace, models or (), settings)
    if not as_json:
        show_scores(scores)
    finish(as_json, {}, "" if samples else "dsrf report", run, scores=scores)


def tune(
    model: o.Model = None,
    solver: Annotated[str | None, Option(metavar="A,B,...", help="Of euler, midpoint, heun and rk45.")] = None,
    correction: Annotated[
        str | None, Option(metavar="A,B,...", help="Of jitter, project, search, shared-search and gradient-search.")
    ] = None,
    delta: Annotated[str | None, Option(metavar="A,B,...", help="Values for the search and jitter.")] = None,
    alpha: Annotated[str | None, Option(metavar="A,B,...", help="Values for the projection.")] = None,
    t_stop: Annotated[str | None, Option(metavar="A,B,...", help="Times at which the correction ends.")] = None,
    seconds: Annotated[float | None, Option(help="The time budget. By default an eighth of the run's work.")] = None,
    features: o.Features = None,
    retrain: Annotated[bool, Option("--retrain", help="Reflow on each setting, and score it over NFE.")] = False,
    run: o.RunFolder = o.DEFAULT_RUN,
    seed: o.Seed = None,
    device: o.Device = "auto",
    assignments: o.Set = None,
    overwrite: o.Overwrite = False,
    trust_code: o.TrustCode = False,
    as_json: o.Json = False,
) -> None:
    """Find the cheapest pair generator that is not measurably worse than the best.

    Example: dsrf tune --seconds 120 --delta 0.02,0.04,0.06
    """
    from dsrf_cli.results import show_scores, show_tuning

    lists = {"solvers": solver, "corrections": correction, "deltas": delta, "alphas": alpha, "t_stops": t_stop}
    flags = {
        f"tune.{key}": text and [item for item in o.listed(text) or () if item != "none"] for key, text in lists.items()
    }
    settings = o.changes(assignments, flags | {"seed": seed, "tune.seconds": seconds, "eval.features": features})
    workspace = dsrf.Run(run, device, overwrite, trust_code)
    if retrain:
        scores = dsrf.ablate(workspace, model, settings)
        if not as_json:
            show_scores(scores)
        finish(as_json, {}, "dsrf report", run, scores=scores)
        return
    tuning = dsrf.tune(workspace, model, settings)
    if not as_json:
        show_tuning(tuning)
    result = {
        "metric": tuning.metric,
        "trials": tuning.trials,
        "choice": tuning.choice.table(),
        "untried": tuning.untried,
    }
    finish(as_json, {}, "dsrf gen-pairs --tuned" + (f" --model {model}" if model else ""), run, **result)


def diagnose(
    models: o.Models = None,
    count: Annotated[int | None, Option(help="Paths to follow. By default 6,400 in 2D, and fewer above.")] = None,
    run: o.RunFolder = o.DEFAULT_RUN,
    seed: o.Seed = None,
    device: o.Device = "auto",
    trust_code: o.TrustCode = False,
    as_json: o.Json = False,
) -> None:
    """Show where a flow compresses volume, and how much its paths bend.

    Example: dsrf diagnose --model base --model reflow-1
    """
    from dsrf.report.flows import save_diagnosis_figures
    from dsrf.report.text_tables import mechanism_table
    from dsrf_cli.results import show

    diagnoses = dsrf.diagnose(dsrf.Run(run, device, trust_code=trust_code), models or (), count, seed or 0)
    if is_leader():
        save_diagnosis_figures(diagnoses, run / "diagnosis")
    if not as_json:
        show(mechanism_table(diagnoses))
        say(next(iter(diagnoses.values())).method)
    summaries = [{"model": name, **diagnosis.summary()} for name, diagnosis in diagnoses.items()]
    finish(as_json, {"figures": run / "diagnosis"}, "dsrf tune", run, diagnoses=summaries)


def report(
    run: o.RunFolder = o.DEFAULT_RUN,
    device: o.Device = "auto",
    assignments: o.Set = None,
    trust_code: o.TrustCode = False,
    as_json: o.Json = False,
) -> None:
    """Write the run's results as one HTML page, with its figures and tables beside it.

    Example: dsrf report --run my-run
    """
    made = dsrf.make_report(dsrf.Run(run, device, trust_code=trust_code), o.changes(assignments, {}))
    if not as_json:
        say(f"{made.verdict}\n")
    written = {"report": made.page, "picture": made.picture}
    finish(as_json, written, "" if made.export else "dsrf export --onnx", run, verdict=made.verdict, scores=made.scores)
