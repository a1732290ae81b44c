"""Runs that earlier releases stored. They are never written again: each later release must open them whole."""

import dataclasses
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import dsrf
from dsrf.planning import defaults
from dsrf.settings import added, from_record, settings, to_record
from dsrf_cli.main import app
from dsrf_export import Sampler

STORED = sorted((Path(__file__).parents[1] / "fixtures").glob("v*/*"))
WHOLE_RUNS = [path for path in STORED if (path / "commands.txt").exists()]


def name(path):
    return f"{path.parent.name}-{path.name}"


@pytest.fixture(params=STORED, ids=name)
def run(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "run"))
    monkeypatch.setattr("dsrf.pipeline.reporting.write_report", lambda content, folder: folder / "report.html")
    return dsrf.Run(".", "cpu", trust_code=True)


def test_models_and_exports_give_the_samples_that_they_gave(run):
    expected = np.load("samples.npy").astype(float)
    slack = 1 if expected.ndim == 4 else 1e-4
    np.testing.assert_allclose(run.load().sample(len(expected)), expected, atol=slack)
    np.testing.assert_allclose(Sampler("generator.onnx").sample(len(expected)), expected, atol=slack)


@pytest.mark.parametrize("run", [path for path in STORED if path not in WHOLE_RUNS], indirect=True, ids=name)
def test_finished_work_is_recognised_and_can_be_extended(run, messages):
    dsrf.train(run)
    dsrf.generate_pairs(run, "base")
    dsrf.reflow(run)
    assert sum("already" in message for message in messages) == 3
    dsrf.reflow(run, settings={"reflow.iters": 6})
    assert "Resuming reflow-1 at step 4 of 6." in messages
    assert dsrf.describe(dsrf.generate_pairs(run, "base", {"pairs.count": 12}))["counts"]["pairs"] == 12


@pytest.mark.parametrize("run", WHOLE_RUNS, indirect=True, ids=name)
def test_the_commands_that_made_a_run_finish_it_untouched_under_other_defaults(run, messages, monkeypatch):
    def work():
        paths = [*Path("models").iterdir(), *Path("pairs").glob("*/pairs-*"), Path("generator.onnx")]
        return {path: path.read_bytes() for path in paths}

    def changed_preset(name, read=defaults.read_preset):
        return {**read(name), "train": {"lr": 0.123, "iters": 1, "batch_size": 2}, "holdout": 0.5}

    before = work()
    monkeypatch.setattr(defaults, "read_preset", changed_preset)
    for command in [*Path("commands.txt").read_text().splitlines(), "dsrf run --run . --trust-code"]:
        result = CliRunner().invoke(app, shlex.split(command)[1:], catch_exceptions=False)
        assert result.exit_code == 0, result.output
    assert work() == before
    dsrf.reflow(run, settings={"reflow.iters": 6})
    assert "Resuming reflow-1 at step 4 of 6." in messages
    assert dsrf.describe(dsrf.generate_pairs(run, "base", {"pairs.count": 12}))["counts"]["pairs"] == 12


def test_a_record_without_a_newer_setting_means_what_its_release_did():
    @settings
    class Inner:
        old: int = 1
        new: str = added("as released", "better")

    @settings
    class Outer:
        inner: Inner = dataclasses.field(default_factory=Inner)

    stored = {"inner": {"old": 2}}
    assert from_record(Outer, stored) == Outer(Inner(2, "as released"))
    assert to_record(from_record(Outer, stored)) == stored
    assert to_record(Outer()) == {"inner": {"old": 1, "new": "better"}}
