"""What a command says when memory or time runs out, and what it advises next."""

import itertools
from types import SimpleNamespace

import numpy as np
import onnx
import pytest
from typer.testing import CliRunner

import dsrf
from dsrf.api import run_all
from dsrf_cli import terminal
from dsrf_cli.main import app
from dsrf_export.serve.runtime import Session


def test_a_batch_that_onnxruntime_cannot_hold_is_explained():
    graph = onnx.parser.parse_model("""
        <ir_version: 8, opset_import: ["" : 18]>
        zeros (int64[1] count) => (float[n] sample) { sample = ConstantOfShape(count) }""")
    with pytest.raises(dsrf.DsrfError, match="Lower --batch-size"):
        Session(graph.SerializeToString()).run({"count": np.array([2**50])})


def test_an_array_that_numpy_cannot_hold_is_explained(monkeypatch):
    monkeypatch.setattr(dsrf, "describe", lambda *arguments: np.empty(2**50))
    result = CliRunner().invoke(app, ["info", "rows.npy"], catch_exceptions=False)
    assert result.exit_code == 1 and "ran out of memory" in result.output


@pytest.mark.parametrize(("minutes", "is_late"), [(2.1, False), (5, True)])
def test_a_run_that_overruns_says_so(monkeypatch, messages, tmp_path, minutes, is_late):
    run, clock = dsrf.Run(tmp_path, "cpu"), itertools.chain([0, 0], itertools.repeat(60 * minutes))
    monkeypatch.setattr(run_all, "time", SimpleNamespace(monotonic=clock.__next__))
    monkeypatch.setattr(run_all, "sized", lambda job, started: job)
    monkeypatch.setattr(run_all, "run_steps", lambda *arguments, adopt: [None])
    dsrf.run_all(run, "demo", {"minutes": 2})
    assert any("took 5.0 minutes, and not the 2" in text for text in messages) == is_late


@pytest.mark.parametrize(("model", "needs_trust"), [("generator.onnx", False), ("--model base", True)])
def test_only_a_command_that_runs_code_is_advised_to_trust_it(capsys, model, needs_trust):
    token = terminal.trusted_commands.set(frozenset(["sample"]))
    terminal.finish(False, {}, f"dsrf sample {model}")
    terminal.trusted_commands.reset(token)
    assert ("--trust-code" in capsys.readouterr().err) == needs_trust
