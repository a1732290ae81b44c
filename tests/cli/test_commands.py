import json
import subprocess
import sys

import numpy as np
import pytest
import torch
import typer
from PIL import Image
from typer.testing import CliRunner

from dsrf_cli.main import app


@pytest.fixture
def cli(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments, code=0):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return json.loads(result.stdout) if "--json" in arguments else result

    return invoke


def test_the_stages_chain_with_no_paths_and_a_seed_gives_the_same_samples_from_both(cli, tiny):
    assert "Next: dsrf gen-pairs" in cli("train", tiny).stderr
    assert "newest model, base" in cli("gen-pairs", "--solver", "euler", "--steps", 20).stderr
    assert cli("info", "dsrf-run/pairs/reflow-1", "--json")["correction"]["name"] == "project"
    cli("reflow")
    assert cli("export", "--onnx").stdout.endswith("Export: dsrf-run/generator.onnx\n")
    cli("sample", "dsrf-run/generator.onnx", "--seed", 4, "--out", "onnx.npy", "--batch-size", 37)
    cli("sample", "--seed", 4, "--out", "torch.npy")
    np.testing.assert_allclose(np.load("onnx.npy"), np.load("torch.npy"), atol=1e-4)
    assert cli("sample", "--json")["samples"] == "samples.png"
    assert cli("sample", "--json")["samples"] == "samples-2.png"
    scores = cli("eval", "--nfe", "1,3", "--json")["scores"]
    assert {(score["model"], score["nfe"]) for score in scores} == {("reflow-1", 1), ("reflow-1", 3)}
    assert "floor" in cli("eval", "--samples", "onnx.npy").stdout
    assert "swd" in cli("export", "--precision", "fp16", "--json")["tradeoff"]["metric"]
    assert cli("info", "dsrf-run/generator.onnx", "--json")["steps"] == 1
    assert "Recommended" in cli("tune", "--correction", "none,project").stdout
    assert cli("diagnose", "--count", 50, "--json")["diagnoses"][0]["model"] == "reflow-1"


def test_run_takes_a_table_to_an_export_that_keeps_its_columns(cli, tmp_path):
    random = np.random.default_rng(0)
    lines = [f"{at + 500},{random.normal():.1f},{random.choice(['=x', '<i>'])},0050{at % 2}" for at in range(220)]
    (tmp_path / "table.csv").write_text("\n".join(["row_id,a,<b>,zip", *lines]))
    small = ["train.iters=9", "distill.iters=5", "pairs.count=64", "eval.count=64", "network={width=8,depth=1}"]
    arguments = ["run", "--data", "table.csv", *(word for setting in small for word in ("--set", setting))]
    result = cli(*arguments, "--json")
    assert {score["model"] for score in result["scores"]} == {"base", "distilled"}
    assert {"detector_auc", "swd"} < {score["metric"] for score in result["scores"]}
    page = (tmp_path / result["report"]).read_text()
    assert "held-out" in page and "<b>" not in page
    assert Image.open(result["picture"]).width > 100

    def written(name, *arguments):
        told = cli("sample", "--count", 30, "--batch-size", 7, "--out", name, *arguments).stderr
        return [line.split(",") for line in (tmp_path / name).read_text().splitlines()], told

    whole, _ = written("all.csv", result["export"], "--columns", "all")
    plain, told = written("plain.csv", result["export"])
    assert whole[0] == ["row_id", "a", "<b>", "zip"] and "adds: <b>" in told
    assert plain == [[row[0], row[1], row[3]] for row in whole]
    assert [int(row[0]) for row in whole[1:]] == list(range(720, 750))
    assert {row[2] for row in whole[1:]} <= {"'=x", "<i>"} and {row[3] for row in whole[1:]} <= {"00500", "00501"}
    assert written("model.csv", "--columns", "zip,3")[0] == [[row[3], row[2]] for row in whole]
    assert cli("run", "--json")["scores"] == result["scores"]


def test_import_ends_with_a_picture_and_its_factory_then_needs_trust(cli, tmp_path):
    (tmp_path / "my_net.py").write_text(
        "import torch\n"
        "class Net(torch.nn.Linear):\n"
        "    def forward(self, x, t): return super().forward(x) * t[:, None]\n"
        "def build(): return Net(2, 2)\n"
    )
    torch.save(torch.nn.Linear(2, 2).state_dict(), "net.pt")
    result = cli("import", "net.pt", "--factory", "my_net:build", "--shape", 2, "--call", "x,t", "--json")
    assert Image.open(result["picture"]).width > 100
    assert "--trust-code" in cli("gen-pairs", "--count", 8, code=2).stderr
    cli("gen-pairs", "--count", 8, "--trust-code")
    np.save("wider.npy", np.random.default_rng(0).normal(size=(50, 3)))
    assert "another --run folder" in cli("run", "--data", "wider.npy", "--trust-code", code=2).stderr


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ("train --data absent.npy", "absent.npy"),
        ("train dmeo", "Did you mean 'demo'"),
        ("train --set train.itrs=1", "Did you mean 'iters'"),
        ("train --set train.iters", "KEY=VALUE"),
        ("train --iters 0", "greater than or equal to 1"),
        ("train --device tpu", "not a device"),
        ("run celeba64", "Give --data PATH"),
        ("run --seeds 1", "at least two"),
        ("gen-pairs", "dsrf train"),
        ("reflow", "dsrf gen-pairs"),
        ("export --onnx", "dsrf train"),
        ("gen-pairs --run run --steps 0", "steps is 0"),
        ("gen-pairs --run run --delta 0.1", "not a setting of 'project'"),
        ("gen-pairs --run run --model bsae", "Did you mean 'base'"),
        ("gen-pairs --run run --set train.lr=1", "dsrf train"),
        ("reflow --run run --pairs absent", "no coupling"),
        ("export --run run --steps 0", "at least 1"),
        ("eval --run run --nfe 1,x", "eval.nfe"),
        ("sample absent.onnx", "absent.onnx"),
        ("sample --run run --label 1", "no classes"),
    ],
)
def test_a_mistake_exits_with_2_and_says_what_to_do(cli, trained, arguments, told):
    result = cli(*arguments.split(), code=2)
    assert told in result.stderr
    assert result.stdout == ""


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_cuda_without_a_gpu_is_refused(cli):
    assert "--device cpu" in cli("train", "--device", "cuda", code=2).stderr


def test_running_out_of_gpu_memory_names_the_remedy(cli, trained, monkeypatch):
    def exhausted(*arguments, **keywords):
        raise torch.OutOfMemoryError

    monkeypatch.setattr("dsrf.pairs.maker.integrate", exhausted)
    assert "--batch-size" in cli("gen-pairs", "--run", "run", code=1).stderr


def test_info_says_which_kernels_run_and_checks_them(cli):
    facts = cli("info", "--check", "--device", "cpu", "--json")
    assert facts["kernels"]["path"] == "native-cpu"
    assert len(facts["checks"]) > 5


def test_help_groups_the_commands_and_each_has_an_example(cli):
    assert "Stage by stage:\n  train" in cli("--help").stdout
    assert "Example: dsrf gen-pairs" in cli("gen-pairs", "--help").stdout


def test_each_commands_help_fits_a_screen_and_help_all_has_every_option():
    for name, command in typer.main.get_command(app).commands.items():
        short, whole = (
            CliRunner().invoke(app, [name, flag], terminal_width=118).stdout for flag in ("--help", "--help-all")
        )
        assert len(short.splitlines()) <= 50, name
        flags = [one.opts[0] for one in command.params if one.param_type_name == "option"]
        assert [flag for flag in flags if flag not in short or f"\n  {flag}" not in whole] == []


def test_help_loads_neither_torch_nor_numpy():
    code = "import sys, dsrf_cli.main; print(sorted({'torch', 'numpy', 'pydantic'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
