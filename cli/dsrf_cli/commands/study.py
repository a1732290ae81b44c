"""`dsrf study`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import dsrf
from dsrf_cli import options as o
from dsrf_cli.terminal import finish, say


def study(
    minutes: Annotated[
        float | None, Option(help="Size the study to about this long. By default each arm has the run's counts.")
    ] = None,
    model: Annotated[str, Option(metavar="NAME-or-FILE", help="The model that makes the pairs.")] = "base",
    seeds: Annotated[int | None, Option(help="How often each arm is retrained and scored. By default 3.")] = None,
    correction: Annotated[
        str | None,
        Option(
            metavar="A,B,...",
            help="Of project, search, shared-search and gradient-search. "
            "By default project in 2D, else search and gradient-search.",
        ),
    ] = None,
    solver: Annotated[
        str | None, Option(metavar="euler,rk45", help="The solvers to correct. The first decides. By default euler.")
    ] = None,
    delta: Annotated[str | None, Option(metavar="A,B,...", help="Strengths of the search, jitter and scale.")] = None,
    alpha: Annotated[str | None, Option(metavar="A,B,...", help="Strengths of the projection.")] = None,
    features: Annotated[
        str | None, Option(metavar="A,B,...", help="The networks that pictures are scored on. The first decides.")
    ] = None,
    score: o.TaskScore = None,
    data: Annotated[str | None, Option(metavar="PATH", help="Real rows. By default the run's held-out ones.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="By default the folder study/ in the run.")] = None,
    run: o.RunFolder = o.DEFAULT_RUN,
    seed: o.Seed = None,
    device: o.Device = "auto",
    assignments: o.Set = None,
    overwrite: o.Overwrite = False,
    trust_code: o.TrustCode = False,
    as_json: o.Json = False,
) -> None:
    """Find out whether the paper's correction gives this model a better one-step generator.

    Example: dsrf study --minutes 30
    """
    from dsrf_cli.results import show

    lists = {"corrections": correction, "solvers": solver, "deltas": delta, "alphas": alpha, "features": features}
    options = o.changes(None, {"minutes": minutes, "seeds": seeds} | {key: o.listed(lists[key]) for key in lists})
    settings = o.changes(assignments, {"seed": seed, "eval.task": score, "data.path": data})
    result = dsrf.study(dsrf.Run(run, device, overwrite, trust_code), model, settings, out, **options)
    if not as_json:
        show(result.table())
        say(f"{result.verdict}\n")
    finish(as_json, {"figure": result.figure}, "", run, **result.summary())
