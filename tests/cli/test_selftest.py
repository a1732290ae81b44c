"""The report and the settings of `dsrf selftest`. Its checks take minutes, and are what the command is for."""

import json
import sys

import numpy as np
import pytest
import torch
from typer.testing import CliRunner

from dsrf.errors import DsrfError
from dsrf.planning.planner import make_plan
from dsrf_cli.main import app
from dsrf_cli.selftest import cases, checks, plain


def test_a_failure_is_reported_and_the_other_checks_still_run(monkeypatch, small_resnet):
    def run_command(command, folder, seconds):
        if "images" in command:
            raise DsrfError("an illegal memory access")
        np.save(folder / "samples.npy", np.full(2, "two" in command, float))
        return json.dumps({"kernels": {"reason": "Loaded."}, "checks": [{"error": 0}]})

    monkeypatch.setattr(checks, "run_command", run_command)
    result = CliRunner().invoke(app, ["selftest", "--device", "cpu"])
    outcomes = [line.partition(":")[0] for line in result.stdout.splitlines() if line.endswith(" s)")]
    assert outcomes == ["PASSED", "PASSED", "FAILED", *["PASSED"] * 9, "FAILED", "SKIPPED", *["PASSED"] * 4]
    assert "an illegal memory access" in result.stdout and "differ by up to 1.0e+00" in result.stdout
    assert result.exit_code == 1


@pytest.mark.parametrize(
    ("code", "seconds", "complaint"),
    [
        ("raise SystemExit('no driver')", 60, "exit code 1.\nno driver"),
        ("import time; time.sleep(60)", 0.1, "not ended"),
    ],
)
def test_a_command_that_fails_or_hangs_is_an_error(tmp_path, code, seconds, complaint):
    with pytest.raises(DsrfError, match=complaint):
        checks.run_command([sys.executable, "-c", code], tmp_path, seconds)


@pytest.mark.parametrize("case", [cases.images, cases.table, cases.arrays, cases.posterior, cases.policy, cases.source])
def test_the_short_runs_have_every_stage_on_a_gpu(case, tmp_path, monkeypatch, small_resnet):
    monkeypatch.chdir(tmp_path)
    config = make_plan(None, cases.BRIEF | case(tmp_path, np.random.default_rng(0)), "cuda")[0].config
    assert config.reflow.rounds and config.distill and config.refine


def test_the_plain_rk45_solves_a_closed_form():
    x = torch.linspace(-2, 2, 6, dtype=torch.float64).view(3, 2)
    torch.testing.assert_close(plain.rk45(lambda t, x: -6 * t[:, None] * x, x, 1e-9), x * np.exp(-3))
