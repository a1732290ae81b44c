"""Which model a run exports, in how many steps, and what it says of it."""

import json

import numpy as np
import pytest
import torch
from torch import nn
from typer.testing import CliRunner

import dsrf
from dsrf.pipeline.job import Job
from dsrf.pipeline.model_choice import compare
from dsrf.report.content import ModelScore
from dsrf_cli.main import app
from dsrf_export import Sampler, export_onnx, read_metadata

SMALL = {"network": {"name": "gated-mlp", "width": 32, "depth": 1}, "train.iters": 150, "pairs.count": 2000}
SMALL |= {"distill.iters": 150, "eval.count": 800, "eval.projections": 32}
SMALL |= {f"{stage}.{key}": value for stage in ("train", "distill") for key, value in (("warmup", 5), ("lr", 0.02))}


@pytest.fixture
def blob(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("blob.npy", np.random.default_rng(0).normal([3, -1], [0.5, 2], (4000, 2)))
    return SMALL | {"data.path": "blob.npy"}


def scores(model, **values):
    return [ModelScore(model, 1, metric, value, 0.01) for metric, value in values.items()]


@pytest.mark.parametrize(
    ("before", "after", "has_data", "outcome", "metric"),
    [
        ({"swd": 0.5}, {"swd": 0.4}, True, "better", "swd"),
        ({"swd": 0.5}, {"swd": 0.49}, True, "same", "swd"),
        ({"swd": 0.5, "spread_ratio": 0.9}, {"swd": 0.1, "spread_ratio": 0.75}, True, "worse", "spread_ratio"),
        ({"spread_ratio": 0.95}, {"spread_ratio": 1.3}, True, "worse", "spread_ratio"),
        ({"swd": 0.5, "task_score": 0.8}, {"swd": 0.9, "task_score": 0.98}, True, "better", "task_score"),
        ({"swd": 0.5, "task_score": 0.9}, {"swd": 0.1, "task_score": 0.8}, True, "worse", "task_score"),
        ({"fid": 50, "precision": 0.7}, {"fid": 45, "precision": 0.6}, True, "better", "fid"),
        ({"fid": 50, "teacher_gap": 0.3}, {"fid": 20, "teacher_gap": 0.4}, False, "worse", "teacher_gap"),
        ({"fid": 50, "recall": 0.1, "teacher_gap": 0.3}, {"fid": 20, "teacher_gap": 0.4}, False, "better", "fid"),
        ({"swd": 0.5, "teacher_gap": 0.3}, {"swd": 0.1, "teacher_gap": 0.4}, True, "better", "swd"),
    ],
)
def test_a_later_stage_must_gain_on_one_score_and_lose_on_none(before, after, has_data, outcome, metric):
    choice = compare(scores("distilled", **before), scores("refined", **after), has_data)
    assert (choice.outcome, choice.metric) == (outcome, metric)
    assert choice.model == ("refined" if outcome == "better" else "distilled")


def test_a_harmful_refinement_is_named_and_not_shipped(blob):
    harm = {"refine.iters": 3, "refine.lr": 0.3, "refine.warmup": 0, "refine.ema": 0}
    report = dsrf.run_all(run := dsrf.Run("run", "cpu"), None, blob | harm, export=export_onnx)
    assert report.model.stem == "distilled" and "Refinement made the model worse" in report.summary[1]
    assert read_metadata(report.export).model_sha256 == run.load("distilled").sha256 == run.load().sha256
    np.testing.assert_allclose(Sampler(report.export).sample(2000, seed=0).std(axis=0), [0.5, 2], rtol=0.15)
    assert "made the model worse" in report.page.read_text()
    assert dsrf.run_all(run, export=export_onnx).choice == report.choice == dsrf.make_report(run).choice

    job = Job.within(run, run.load().spec)
    rows = [set(map(bytes, part[:])) for part in (job.data, job.validator.reference, job.evaluator.reference)]
    assert list(map(len, rows)) == [3200, 240, 560] and len(set.union(*rows)) == 4000


def test_a_helpful_refinement_is_shipped(blob, no_page):
    short = {"distill.iters": 1, "refine.iters": 120, "refine.lr": 0.03, "refine.batch_size": 128}
    report = dsrf.run_all(run := dsrf.Run("run", "cpu"), None, blob | short)
    assert report.model.stem == "refined" == run.find_model().stem and report.choice.after < report.choice.before / 2


def test_each_of_several_steps_learns_its_own_part_of_the_path(blob, no_page):
    report = dsrf.run_all(run := dsrf.Run("run", "cpu"), None, blob | {"nfe": 3, "train.iters": 1}, export=export_onnx)
    assert read_metadata(report.export).steps == 3 and "in 3 steps" in report.summary[0]
    assert {score.nfe for score in report.scores if score.model == "base"} == {1, 2, 3, 5, 20}
    # The teacher joins two unit normals, so its path dips to 0.75 of the noise. The straight line stays at 1.
    noise = torch.randn(500, 2, generator=torch.Generator().manual_seed(0))
    first, _, end = run.load().generator().path(noise, {})
    assert (first - 5**0.5 / 3 * noise).abs().mean() < 0.05 and (end - noise).abs().mean() < 0.05
    with pytest.raises(dsrf.InputError, match="nfe plans a whole run"):
        dsrf.distill(run, settings={"nfe": 3})


def test_a_run_ends_in_a_few_lines_and_its_advice_for_more_steps_works(blob, no_page):
    def run(*flags):
        result = CliRunner().invoke(app, ["run", *flags], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    sizes = {key: value for key, value in blob.items() if key != "network"}
    sizes |= {"network.name": "gated-mlp", "network.width": 8, "train.iters": 1, "distill.iters": 30}
    lines = run(*(f"--set={key}={value}" for key, value in sizes.items()), "--set=distill.lr=0.004").splitlines()
    assert len(lines) < 15 and "worse than the teacher" in lines[1] and "Speed: " in lines[3]
    assert "SWD, floor" in run("--verbose") and "SWD, floor" not in "".join(lines)
    teacher = dsrf.Run().load("base").sha256
    facts = json.loads(run("--nfe", "4", "--overwrite", "--json"))
    assert read_metadata(facts["export"]).steps == 4 and dsrf.Run().load("base").sha256 == teacher
    assert {"verdict", "scores", "model", "picture", "report"} < facts.keys()


class Slow(nn.Module):
    """The exact flow to N(1, 0.5^2). Its weights cannot change that, and only take time."""

    def __init__(self):
        super().__init__()
        self.idle = nn.Linear(12, 30_000)

    def forward(self, t, x):
        t = t[:, None, None]
        idle = 0 * self.idle(x.flatten(1)).tanh().sum(dim=1)[:, None, None]
        return 1 + (0.25 * t - (1 - t)) / (0.25 * t**2 + (1 - t) ** 2) * (x - t) + idle


def test_an_imported_model_is_set_against_its_teacher_and_a_better_student_is_named(tmp_path, monkeypatch, no_page):
    monkeypatch.setattr("dsrf.api.importing.try_elsewhere", lambda model: None)
    dsrf.import_model(run := dsrf.Run(tmp_path, "cpu"), Slow(), shape=(2, 6))
    sizes = {"pairs.count": 200, "distill.iters": 20, "distill.batch_size": 8, "distill.warmup": 5, "refine": None}
    report = dsrf.run_all(run, None, sizes | {"eval.count": 32, "eval.nfe": [1]}, "base")
    gaps = {score.model: score.value for score in report.scores if score.metric == "teacher_gap"}
    # One step gives the mean, which lies 1 / sqrt(2) as far from a sample as another sample does.
    assert gaps["distilled"] == pytest.approx(0.5**0.5, abs=0.08) and gaps["student"] < 0.2
    assert report.model.stem == "distilled" == run.find_model().stem
    assert any("`dsrf export --model student`" in line for line in report.summary)
