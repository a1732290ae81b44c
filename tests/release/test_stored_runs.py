"""Runs that earlier releases finished or were killed in, met only through the public interface.

tests/fixtures/make.py tells how they were written, and what lies beside each. They are never written again.
"""

import json
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from dsrf_cli.main import app

FIXTURES = Path(__file__).parents[1] / "fixtures"
FINISHED = [
    "29a72f1/classes",
    "29a72f1/imported-diffusion",
    "29a72f1/own-settings",
    "29a72f1/stage-by-stage",
    "29a72f1/table-given-columns",
    "format-2/latents",
    "format-2/masked-import",
    "format-2/policy",
    "format-2/source",
    "format-2/several-inputs",
]
FINISHED_BY_6997E0B = ["v1/classes", "v1/imported", "v1/table"]
KILLED = [
    *(f"6997e0b/killed-in-{stage}" for stage in ("base", "tuning", "pairs", "reflow", "distillation")),
    *(f"29a72f1/killed-in-{stage}" for stage in ("base", "tuning", "pairs", "reflow", "distillation", "refinement")),
]
TOLERANCE = 1e-4


@pytest.fixture
def stored(request, tmp_path, monkeypatch):
    """A copy of the run, as the working folder. Its samples were drawn on a CPU, and a GPU rounds otherwise."""
    monkeypatch.setattr("dsrf.devices._best_device", lambda: "cpu")
    monkeypatch.chdir(shutil.copytree(FIXTURES / request.param, tmp_path / "run"))
    return FIXTURES / request.param


def each_of(names):
    return pytest.mark.parametrize("stored", names, indirect=True)


def call(command):
    result = CliRunner().invoke(app, shlex.split(command)[1:], catch_exceptions=False)
    assert result.exit_code == 0, f"{command}\n{result.output}"
    return result


def facts(command):
    return json.loads(call(f"{command} --json").stdout)


def lines(name):
    return Path(name).read_text().splitlines()


def work():
    """The bytes of all that is finished."""
    patterns = ("models/*.safetensors", "pairs/*/pairs-*.safetensors", "generator.onnx")
    return {path: path.read_bytes() for pattern in patterns for path in Path().glob(pattern)}


def changed_since(before):
    now = work()
    return [path for path in before if now.get(path) != before[path]]


def assert_draws(source, flags, expected):
    out = Path("drawn").with_suffix(expected.suffix)
    call(f"dsrf sample {source} {flags} --out {out} --overwrite --trust-code")
    if expected.suffix == ".csv":
        # Cells are rounded to the data's three decimals, so the least difference is one unit of the last.
        pd.testing.assert_frame_equal(pd.read_csv(out), pd.read_csv(expected), rtol=0, atol=1.5e-3, obj=source)
        return
    drawn, wanted = np.load(out), np.load(expected)
    assert (drawn.dtype, drawn.shape) == (wanted.dtype, wanted.shape), source
    slack = 1 if wanted.dtype == np.uint8 else TOLERANCE
    np.testing.assert_allclose(drawn.astype(float), wanted, rtol=TOLERANCE, atol=slack, err_msg=source)


def assert_all_draw_their_samples():
    """The run has the models that its release made and no others, and they and the export draw as they did."""
    (flags,) = lines("sample.txt")
    expected = {path.stem: path for path in Path("samples").iterdir()}
    assert_draws("generator.onnx", flags, expected.pop("generator"))
    assert sorted(facts("dsrf info .")["models"]) == sorted(expected)
    for name, path in expected.items():
        assert_draws(f"--run . --model {name}", flags, path)


@each_of(FINISHED)
def test_every_model_and_the_export_draw_what_they_drew(stored):
    assert_all_draw_their_samples()
    assert_draws("--run .", *lines("sample.txt"), *Path("samples").glob("generator.*"))


@each_of(FINISHED_BY_6997E0B)
def test_the_newest_model_and_the_export_draw_what_they_drew(stored):
    for source in ("--run .", "generator.onnx"):
        assert_draws(source, f"--count {len(np.load('samples.npy'))}", Path("samples.npy"))


@each_of(FINISHED + FINISHED_BY_6997E0B + KILLED)
def test_info_reads_every_part(stored):
    assert facts("dsrf info .")["kind"] == "run"
    models = [facts(f"dsrf info {path}") for path in Path().glob("models/*.safetensors")]
    assert all(model["kind"] == "model" for model in models)
    for path in Path().glob("pairs/*/manifest.json"):
        coupling = facts(f"dsrf info {path.parent}")
        assert coupling["counts"] == json.loads(path.read_text())["counts"]
        assert coupling["finished"] == (stored.name != "killed-in-pairs")
        assert not coupling["damaged"]
    if Path("generator.onnx").exists():
        assert facts("dsrf info generator.onnx")["model_sha256"] in [model["sha256"] for model in models]


@each_of(FINISHED + FINISHED_BY_6997E0B)
def test_a_finished_run_is_scored_afresh(stored):
    before = work()
    scores = facts("dsrf eval --run . --count 20 --nfe 1 --trust-code")["scores"]  # No stored score has this count.
    assert scores
    assert np.isfinite([score["value"] for score in scores]).all()
    assert not changed_since(before)


@each_of(FINISHED)  # test_fixtures.py does the same to those of v1/.
def test_its_commands_and_a_bare_run_leave_a_finished_run_as_it_is(stored):
    before = work()
    for command in [*lines("commands.txt"), "dsrf run --run . --trust-code"]:
        call(command)
        assert not changed_since(before), command
        assert work().keys() == before.keys(), command


@each_of(KILLED)
def test_its_command_finishes_a_killed_run_as_its_release_would_have(stored):
    before = work()
    said = call(lines("commands.txt")[-1]).stderr.splitlines()
    # A stage that began again would reach the same samples, so only this shows that its work was taken up.
    assert [line for line in said if line.startswith("Resuming")] == lines("killed.txt")
    assert not changed_since(before)
    assert_all_draw_their_samples()
    was, now = (tomllib.loads((folder / "config.toml").read_text()) for folder in (stored, Path()))
    assert now["train"]["iters"] == was["train"]["iters"]
    for key in was.keys() & {"named", "minutes", "sized_for"}:
        assert now[key] == was[key]
