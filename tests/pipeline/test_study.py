import json
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from typer.testing import CliRunner

import dsrf
from dsrf.interrupts import Interrupted
from dsrf.metrics.intervals import Interval
from dsrf.pipeline.job import Job
from dsrf.pipeline.study.arms import families
from dsrf.pipeline.study.judge import Judge
from dsrf.planning.study_settings import StudySettings
from dsrf.report.study import Study, StudyArm
from dsrf.store.couplings import Coupling
from dsrf_cli.main import app

SMALL = {"seeds": 2, "alphas": [0], "deltas": [0.05]}
BRIEF = {"reflow.iters": 4, "pairs.count": 32, "eval.count": 64, "eval.projections": 8}


@pytest.fixture(autouse=True)
def few_draws(monkeypatch):
    monkeypatch.setattr("dsrf.pipeline.study.judge._TOY_DRAWS", 2)
    monkeypatch.setattr("dsrf.pipeline.study.trial._FOLLOWED_PATHS", 4)


def call(command):
    result = CliRunner().invoke(app, shlex.split(command)[1:], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def arm(name, scores, role="control", passes=20, pilot=1.0, metric="swd", **more):
    return StudyArm(
        name, role, "plain", None, [(None, pilot)], {metric: scores, **more}, passes, 1, 0, 0, f"make {name}"
    )


def study_of(*arms, metric="swd", **more):
    return Study((arm("plain", [1.0, 2.0, 3.0], "plain", metric=metric, **more), *arms), Path())


def test_a_study_finds_nothing_at_a_strength_of_zero_resumes_and_its_commands_work(trained, tmp_path, signal_at):
    other = dsrf.Run(shutil.copytree(trained.folder, tmp_path / "other"), "cpu")
    flags = " ".join(f"--set {key}={value}" for key, value in BRIEF.items())
    command = f"dsrf study --run {trained.folder} --device cpu --seeds 2 --alpha 0 --delta 0.05 {flags}"
    found = json.loads(call(f"{command} --json").stdout)
    arms = {one["name"]: one for one in found["arms"]}

    assert list(arms) == [
        "euler-4",
        "rk45",
        "euler-4 project",
        "euler-4 jitter",
        "euler-4 scale",
        "midpoint-2",
        "euler-14",
    ]
    assert (found["outcome"], arms["euler-4 project"]["changes"]) == ("undecided", {"swd": {"mean": 0, "margin": 0}})
    assert len({*arms["euler-4"]["scores"]["swd"], *arms["euler-4 scale"]["scores"]["swd"]}) == 4
    assert arms["euler-14"]["passes"] == arms["euler-4 project"]["passes"]
    assert arms["midpoint-2"]["passes"] == arms["euler-4"]["passes"]
    assert Path(found["figure"]).exists()
    assert list(trained.ledger.arms("models")) == ["base"]
    assert not list(trained.folder.glob("study/*/*/pairs"))
    assert found["verdict"] in call(command).stdout

    with pytest.raises((Interrupted, KeyboardInterrupt)), pytest.MonkeyPatch.context() as patch:
        patch.setattr("dsrf.api.studying.only_warnings", lambda: signal_at("Training reflow-1", 2))
        dsrf.study(other, settings=BRIEF, **SMALL)
    assert [one.scores for one in dsrf.study(other, settings=BRIEF, **SMALL).arms] == [
        a["scores"] for a in arms.values()
    ]

    for name, correction in {"euler-4 scale": {"name": "scale", "delta": 0.05}, "midpoint-2": {}}.items():
        folder = json.loads(call(f"{arms[name]['command']} --json").stdout)["pairs"]
        origin = Coupling.open(Path(folder)).origin
        assert correction.items() <= (origin["correction"] or {}).items()
        assert (f"{origin['solver']['name']}-{origin['solver']['steps']}") == name.split()[0]

    with pytest.raises(dsrf.InputError, match=r"(?s)reflow.iters.*--out"):
        dsrf.study(trained, settings=BRIEF | {"reflow.iters": 5}, **SMALL)


def test_minutes_size_every_arm_alike_and_too_few_are_refused(trained, monkeypatch):
    monkeypatch.setattr("dsrf.pipeline.budget.costs.Timer.seconds", lambda self, work, repeat=True: 0.01)
    monkeypatch.setattr("dsrf.pipeline.study.trial.Trial.measure", lambda self, judge: 1 / 0)
    with pytest.raises(dsrf.InputError, match=r"too short.*Give 1 or more"):
        dsrf.study(trained, minutes=0.1, **SMALL)
    with pytest.raises(ZeroDivisionError):
        dsrf.study(trained, settings={"pairs.count": 160}, minutes=10, **SMALL)
    sizes = json.loads((trained.folder / "study" / "sizes.json").read_text())["value"]
    assert list(sizes) == ["reflow.iters"]
    assert 21 * 0.01 * sizes["reflow.iters"] == pytest.approx(600, rel=0.05)


@pytest.fixture
def pictures(tmp_path):
    images = np.random.default_rng(0).integers(256, size=(400, 4, 4, 1), dtype=np.uint8)
    np.savez(tmp_path / "images.npz", images=images)
    small = {"network.width": 4, "train.iters": 2, "eval.features": "pixels", "holdout": 0.5}
    return {"data.path": str(tmp_path / "images.npz"), **small}


def job_of(folder, settings):
    model = (run := dsrf.Run(folder / "run", "cpu")).load(dsrf.train(run, None, settings))
    return Job.within(run, model.spec), model


def test_pictures_get_both_rankings_and_the_pilot_has_rows_of_its_own(pictures, tmp_path):
    job, model = job_of(tmp_path, pictures)
    found = {one.name: one for one in families(job, StudySettings(solvers=("euler", "rk45")), model)}
    search, gradient = (found[f"rk45 {kind}"].methods[0.06].correction for kind in ("search", "gradient-search"))
    assert (search.probes, search.shared_probes, search.ranking, gradient.ranking) == (8, False, "direct", "gradient")
    assert found["rk45 search"].against == "rk45"

    fewer = job.changed({"eval.reference_count": 20})
    assert Judge(job, (), False).identity != Judge(fewer, (), False).identity

    pilot, final = (Judge(job, (), is_pilot)._evaluators[0].reference for is_pilot in (True, False))
    sets = [{row.tobytes() for row in data[:]} for data in (pilot, final, job.data)]
    assert all(sets)
    assert len(set.union(*sets)) == sum(map(len, sets)) == 400


def test_rows_that_trained_the_base_model_cannot_judge_it(pictures, tmp_path):
    job, model = job_of(tmp_path, pictures | {"holdout": 0})
    with pytest.raises(dsrf.InputError, match="Give --data other rows"):
        dsrf.study(job.run)
    np.savez(tmp_path / "fresh.npz", images=np.random.default_rng(1).integers(256, size=(300, 4, 4, 1), dtype=np.uint8))
    job = Job.within(job.run, model.spec, {"data.path": str(tmp_path / "fresh.npz")})
    assert sum(len(Judge(job, (), is_pilot)._evaluators[0].reference) for is_pilot in (True, False)) == 300


def test_noise_scaling_follows_its_closed_form():
    # Towards a point at 0 the predicted noise is x / (1 - t), so a step multiplies x by 1 - h (1 - delta) / (1 - t).
    x0 = torch.tensor([[1.0, -2.0]], dtype=torch.float64)
    x1 = dsrf.integrate(lambda t, x: -x / (1 - t[:, None]), x0, dsrf.Euler(4), dsrf.Scale(0.2, t_stop=1)).x1
    torch.testing.assert_close(x1, x0 * np.prod([1 - 0.25 * 0.8 / (1 - t) for t in (0, 0.25, 0.5, 0.75)]))


def test_intervals_are_scipys_and_cover_zero_as_often_as_they_claim():
    values, others = np.random.default_rng(0).normal(size=(2, 2000, 3))
    intervals = list(map(Interval.paired, values, others))
    low, high = stats.ttest_rel(values[0], others[0]).confidence_interval()
    assert (intervals[0].mean, intervals[0].margin) == pytest.approx(((low + high) / 2, (high - low) / 2))
    assert np.mean([one.covers_zero for one in intervals]) == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize(
    ("scores", "metric", "words", "winner"),
    [
        ([0.5, 1.51, 2.49], "swd", "The correction helps", "search"),
        ([0.5, 1.51, 2.49], "task_score", "The correction harms", "plain"),
        ([0.5, 2.1, 2.8], "swd", "cannot be told", "plain"),
    ],
)
def test_the_verdict_follows_the_paired_interval(scores, metric, words, winner):
    study = study_of(arm("search", scores, "correction", metric=metric), metric=metric)
    assert words in study.verdict
    assert study.verdict.endswith(f"make {winner}")


def test_the_pilot_picks_the_correction_and_a_cheaper_tie_wins():
    lucky = arm("lucky", [0.5, 1.51, 2.49], "correction", passes=800, pilot=2)
    picked = arm("picked", [1.5, 2.51, 3.49], "correction", pilot=1)
    study = study_of(lucky, picked, arm("midpoint", [0.52, 1.5, 2.5]))
    assert (study.correction.name, study.outcome, study.winner.name) == ("picked", "harms", "midpoint")


def test_a_second_network_that_disagrees_is_named():
    search = arm("search", [0.5, 1.51, 2.49], "correction", frechet_dinov2=[5, 6.01, 7])
    assert "(dinov2) says the opposite" in study_of(search, frechet_dinov2=[4, 5, 6]).verdict


def test_an_imported_model_is_studied_by_its_owners_score_on_other_trials_than_the_pilots(tmp_path, monkeypatch):
    class Shrinking(torch.nn.Linear):
        def forward(self, t, x):
            return -self.weight[0, 0].square() * x

    monkeypatch.setattr("dsrf.api.importing.try_elsewhere", lambda model: None)
    monkeypatch.chdir(tmp_path)
    Path("wide.py").write_text(
        "seeds = []\ndef score(policy):\n    seeds.append(policy.seed)\n    return policy(None, 8).std()"
    )
    dsrf.import_model(run := dsrf.Run("run", "cpu"), Shrinking(1, 1, bias=False), shape=(3,))
    with pytest.raises(dsrf.InputError, match="Give --data PATH, or your own --score"):
        dsrf.study(run)
    settings = {"reflow.iters": 2, "pairs.count": 8, "pairs.solver": {"name": "euler", "steps": 2}, "distill": None}
    monkeypatch.setattr("dsrf.api.studying.sizes", lambda *arguments: {})
    study = dsrf.study(run, settings=settings | {"eval.task": "wide:score"}, corrections=["search"], **SMALL)
    assert study.metrics == ["task_score"]
    seeds = sys.modules.pop("wide").seeds
    assert len(set(seeds)) == 3
    assert seeds == seeds[:3] * len(study.arms)
