"""`dsrf refine`."""

from typing import Annotated

from typer import Option

import dsrf
from dsrf_cli import options as o
from dsrf_cli.terminal import finish


def refine(
    model: o.Model = None,
    data: Annotated[str | None, Option(metavar="PATH", help="The rows to match. By default the run's data.")] = None,
    iters: o.Iters = None,
    name: Annotated[str | None, Option(help="The new model's name. By default refined.")] = None,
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
