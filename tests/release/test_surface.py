"""All that users' programs may rely on, held to tests/surface.txt. DSRF_UPDATE=1 adds what is new."""

import dataclasses
import inspect
import json
import shlex
import shutil
from pathlib import Path

import torch
from typer.testing import CliRunner

import dsrf
import dsrf_export
from dsrf.api.run_all import Estimate, StageEstimate
from dsrf.models.model import Model
from dsrf.ode import Solution
from dsrf.pipeline.reporting import Report
from dsrf.pipeline.tuning.tuner import Tuning
from dsrf.planning.planner import make_plan
from dsrf.report.content import ModelScore, Trial
from dsrf_cli.main import app

TESTS = Path(__file__).parents[1]
METHODS = (
    dsrf.Run.load,
    Model.forward,
    Model.sample,
    Model.batches,
    dsrf_export.Sampler.sample,
    dsrf_export.Sampler.batches,
)
RESULTS = (Solution, Report, ModelScore, Tuning, Trial, Estimate, StageEstimate)

# Each form of each command that prints keys of its own, in an order that works in one folder.
CALLS = {
    "train": "train tiny.toml --set compare=none --set diagnose=false",
    "tune": "tune --solver euler --correction none",
    "tune --retrain": "tune --retrain --solver euler --correction none",
    "gen-pairs": "gen-pairs",
    "reflow": "reflow",
    "eval": "eval",
    "diagnose": "diagnose --count 8",
    "report": "report",
    "run": "run",
    "run --dry-run": "run --dry-run",
    "run --seeds": "run dsrf-run/config.toml --seeds 0,1 --run seeds",
    "refine": "refine --iters 2 --run seeds/seed-0",
    "distill": "distill --iters 2 --run seeds/seed-1",
    "export": "export --precision fp16",
    "sample": "sample --count 4 --out rows.npy",
    "import": "import net.pt --factory tiny_net:Net --shape 2 --run imported",
    "info": "info --check",
    "info MODEL": "info dsrf-run/models/base.safetensors",
    "info PAIRS": "info dsrf-run/pairs/reflow-1",
    "info RUN": "info dsrf-run",
    "info EXPORT": "info dsrf-run/generator-fp16.onnx",
    "info DATA": "info rows.npy",
}


def signature(function):
    if dataclasses.is_dataclass(function):  # pydantic fills in a class's signature only once it has been used.
        for place, field in enumerate(field for field in dataclasses.fields(function) if field.name != "name"):
            default = "" if field.default is dataclasses.MISSING else f" = {field.default!r}"
            yield f"{field.name}{default}, at {place}"
        return
    parameters = inspect.signature(function).parameters.values()
    for place, parameter in enumerate(parameters):
        where = f"at {place}" if parameter.kind == parameter.POSITIONAL_OR_KEYWORD else "by keyword"
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        yield f"{parameter.name}{default}, {where}"


def python_names():
    for package in (dsrf, dsrf_export):
        for name in package.__all__:
            thing = getattr(package, name)
            yield f"{package.__name__}.{name}"
            if not (isinstance(thing, type) and issubclass(thing, Exception)):
                yield from (f"{package.__name__}.{name}: {argument}" for argument in signature(thing))
    for method in METHODS:
        yield from (f"{method.__qualname__}: {argument}" for argument in signature(method))
    for result in RESULTS:
        yield from (f"{result.__name__}.{field.name}" for field in dataclasses.fields(result))


def keys(value, prefix=""):
    if isinstance(value, dict):
        for key, item in value.items():
            yield prefix + key
            yield from keys(item, f"{prefix}{key}.")
    elif isinstance(value, list) and value:
        yield from keys(value[0], prefix)


def json_keys():
    shutil.copy(TESTS / "tiny.toml", ".")
    Path("tiny_net.py").write_text(
        "import torch\n"
        "class Net(torch.nn.Linear):\n"
        "    def __init__(self): super().__init__(2, 2)\n"
        "    def forward(self, t, x): return super().forward(x)\n"
    )
    torch.save(torch.nn.Linear(2, 2).state_dict(), "net.pt")
    for form, call in CALLS.items():
        result = CliRunner().invoke(app, [*shlex.split(call), "--json"], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        yield from (f"dsrf {form} --json: {key}" for key in keys(json.loads(result.stdout)))


def test_nothing_public_is_gone_and_all_that_is_new_is_listed(commands, sections, is_current, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Pictures and the exports of whole runs add no keys, and would take most of the time.
    monkeypatch.setattr("dsrf.pipeline.reporting.write_report", lambda content, folder: folder / "report.html")
    monkeypatch.setattr("dsrf.report.flows.save_diagnosis_figures", lambda diagnoses, folder: [])
    monkeypatch.setattr("dsrf.pipeline.stages.Export.run", lambda stage: None)
    monkeypatch.setattr("dsrf.pipeline.budget.costs.TIMING_SECONDS", 0.01)
    lines = [*python_names(), *json_keys()]
    for name, command in commands.items():
        lines += [f"dsrf {name} {flag}" for option in command.params for flag in option.opts + option.secondary_opts]
    for prefix, cls, fields in sections:
        choice = f" ({cls.name})" if hasattr(cls, "name") else ""
        lines += [f"setting {prefix}{field.name}{choice}" for field in fields]
    for key, value in {"named": ["seed"], "sized_for": 11}.items():  # No longer fields of Config, but still accepted.
        lines += [f"setting {key}"] * (
            make_plan("demo", {key: value}, "cpu")[0].config == make_plan("demo", {}, "cpu")[0].config
        )
    path = TESTS / "surface.txt"
    assert set(path.read_text().splitlines()) - set(lines) == set()
    assert is_current(path, "\n".join(lines) + "\n")
