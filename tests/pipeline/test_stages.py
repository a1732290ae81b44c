import json

import numpy as np
import pytest
import torch

import dsrf
from dsrf.api.run_all import whole_job
from dsrf.pairs.maker import PairMaker
from dsrf.pipeline.job import Job
from dsrf.pipeline.stored_plan import read_plan


def names(run, kind):
    return dsrf.describe(run.folder)[kind]


def test_reflow_starts_from_the_model_that_made_the_pairs_and_records_it(trained):
    base = trained.load()
    dsrf.generate_pairs(trained)
    reflowed = dsrf.load_model(dsrf.reflow(trained, settings={"reflow.iters": 1, "reflow.lr": 1e-9}))
    torch.testing.assert_close(reflowed.state_dict(), base.state_dict())
    assert [record["stage"] for record in reflowed.spec.lineage] == ["train", "reflow"]
    assert reflowed.spec.lineage[1]["parent"] == base.sha256


def test_rounds_follow_each_other_and_a_repeat_changes_nothing(trained):
    for _ in range(2):
        dsrf.generate_pairs(trained)
        dsrf.reflow(trained)
    dsrf.train(trained)
    dsrf.reflow(trained, "reflow-1")
    assert names(trained, "models") == ["base", "reflow-1", "reflow-2"]


def test_the_newest_is_never_a_comparison_arms(trained):
    scores = dsrf.ablate(
        trained, settings={"tune.solvers": ["euler"], "tune.corrections": ["project"], "tune.t_stops": [0.5]}
    )
    assert {score.model for score in scores} == {
        "euler-4",
        *(f"euler-4 project alpha={a} t_stop=0.5" for a in (0.5, 0.2)),
    }
    assert len(names(trained, "models")) == 4
    assert trained.find_model().stem == "base"
    with pytest.raises(dsrf.InputError, match="no pairs yet"):
        dsrf.reflow(trained)


def test_an_arm_copies_the_sound_pairs_that_the_run_has_and_makes_the_rest(trained, read_pairs, monkeypatch):
    plain = {"pairs.correction": "none", "resources.save_seconds": 0}
    own = dsrf.generate_pairs(trained, settings=plain)
    expected = read_pairs(own)
    dsrf.generate_pairs(trained, settings={"pairs.correction": "jitter"}, out=trained.pairs_path("other"))
    min(own.glob("pairs-*")).write_bytes(b"damaged")
    made, make = [], PairMaker.make
    monkeypatch.setattr(PairMaker, "make", lambda maker, rows: made.extend(rows) or make(maker, rows))
    dsrf.ablate(trained, settings={"tune.solvers": ["euler"], "tune.corrections": []})
    assert made == list(range(len(made)))
    assert 0 < len(made) < 96
    np.testing.assert_equal(read_pairs(trained.pairs_path("euler-4-1")), expected)


def test_pairs_of_another_shape_are_refused(trained, tiny, tmp_path):
    np.save(tmp_path / "points.npy", np.random.default_rng(0).normal(size=(40, 3)))
    other = dsrf.Run(tmp_path / "other", "cpu")
    dsrf.train(other, tiny, {"data.path": str(tmp_path / "points.npy")})
    with pytest.raises(dsrf.InputError, match=r"shape \(3,\).*shape \(2,\)"):
        dsrf.reflow(trained, dsrf.generate_pairs(other))


def test_points_come_back_in_their_own_units(tiny, tmp_path):
    rows = np.random.default_rng(0).normal(size=(500, 3)) * [1e-3, 1e4, 0] + [5e-3, -3e5, 0.1]
    np.save(tmp_path / "points.npy", rows)
    settings = {"data.path": str(tmp_path / "points.npy"), "train.iters": 200}
    samples = dsrf.load_model(dsrf.train(dsrf.Run(tmp_path / "run", "cpu"), tiny, settings)).sample(2000, steps=20)
    np.testing.assert_allclose(samples.mean(0), rows.mean(0), rtol=0.05)
    np.testing.assert_allclose(samples[:, :2].std(0), rows[:, :2].std(0), rtol=0.25)
    assert (samples[:, 2] == np.float32(0.1)).all()


def test_a_distilled_model_knows_its_steps_and_is_no_velocity(trained):
    dsrf.generate_pairs(trained)
    dsrf.reflow(trained)
    path = dsrf.reflow(trained, settings={"distill.iters": 5, "distill.steps": 2}, distill=True)
    model = dsrf.load_model(path)
    assert [record["stage"] for record in model.spec.lineage] == ["train", "reflow", "distill"]
    assert {score.nfe for score in dsrf.evaluate(trained)} == {2}
    for misuse in (
        lambda: model(torch.zeros(1), torch.zeros(1, 2)),
        lambda: model.sample(4, steps=1),
        lambda: dsrf.generate_pairs(trained, path),
        lambda: dsrf.evaluate(trained, settings={"eval.nfe": [5]}),
    ):
        with pytest.raises(dsrf.InputError, match="distilled to 2"):
            misuse()
    assert dsrf.generate_pairs(trained).name == "reflow-2"


def test_a_conditional_model_draws_its_class_and_guidance_is_baked_in_once(tiny, tmp_path, read_pairs):
    labels = np.arange(400) % 2
    rows = np.random.default_rng(0).normal(size=(400, 2)) + 6 * labels[:, None] - 3
    np.savez(tmp_path / "blobs.npz", points=rows, labels=labels)
    run = dsrf.Run(tmp_path / "run", "cpu")
    settings = {"data.path": str(tmp_path / "blobs.npz"), "train.conditional": True, "train.iters": 300}
    settings |= {"pairs.guidance": 2, "pairs.correction": "none", "reflow.iters": 150}
    base = dsrf.load_model(dsrf.train(run, tiny, settings))
    pairs = {name: torch.from_numpy(rows) for name, rows in read_pairs(dsrf.generate_pairs(run)).items()}
    guided = dsrf.integrate(lambda t, x: 2 * base(t, x, pairs["label"]) - base(t, x), pairs["x0"], dsrf.Euler(4))
    torch.testing.assert_close(pairs["x1"], guided.x1)
    reflowed = dsrf.load_model(dsrf.reflow(run))
    assert (reflowed.sample(200, label=0).sum(1) < 0).mean() > 0.95
    assert (reflowed.sample(200, label=1).sum(1) > 0).mean() > 0.95
    assert json.loads((dsrf.generate_pairs(run) / "manifest.json").read_text())["guidance"] == 1


def test_scores_are_kept_until_the_model_changes(trained, monkeypatch):
    first = dsrf.evaluate(trained)
    with monkeypatch.context() as patch:
        patch.setattr(dsrf.Run, "load", None)
        assert dsrf.evaluate(trained) == first
    dsrf.train(trained, settings={"train.iters": 60})
    assert dsrf.evaluate(trained)[0].value != first[0].value


def test_samples_in_a_file_are_scored_against_the_data(trained, tmp_path):
    real = dsrf.load_data("checkerboard")[:2000]
    np.save(tmp_path / "real.npy", real)
    np.save(tmp_path / "moved.npy", real + np.float32([3, 0]))
    settings = {"data.path": "checkerboard", "eval.count": 2000}
    near, far = (dsrf.evaluate_samples(trained, tmp_path / name, settings)[0] for name in ("real.npy", "moved.npy"))
    assert near.value < 2 * near.floor
    assert far.value == pytest.approx(3 / np.sqrt(2), rel=0.1)


def test_gen_pairs_takes_the_tuned_choice(trained):
    with pytest.raises(dsrf.InputError, match="Run `dsrf tune` first"):
        dsrf.generate_pairs(trained, tuned=True)
    tuning = dsrf.tune(trained, settings={"tune.seconds": 1, "tune.t_stops": [0.5]})
    assert [trial.label for trial in tuning.trials if trial.chosen] == [tuning.choice.label]
    made = dsrf.describe(dsrf.generate_pairs(trained, tuned=True))
    assert {key: made[key] for key in ("solver", "correction")} == tuning.choice.table()


def test_the_ablations_include_a_tuned_choice_that_lies_outside_them(trained):
    choice = dsrf.tune(trained, settings={"tune.solvers": ["heun"], "tune.corrections": []}).choice
    scores = dsrf.ablate(trained, settings={"tune.solvers": ["euler"], "tune.corrections": []})
    assert {score.model for score in scores} == {"euler-4", choice.label} == {"euler-4", "heun-10"}


def test_planning_reads_the_data_once(tmp_path, messages):
    (tmp_path / "rows.csv").write_text("name,a,b\n" + "".join(f"row {n},{n % 7},{n % 5}\n" for n in range(30)))
    Job.planned(dsrf.Run(tmp_path / "run", "cpu"), None, {"data.path": str(tmp_path / "rows.csv")})
    assert len(messages) == len(set(messages)) >= 2  # The column of names is left out, and no rows are held out.


def test_a_module_goes_through_the_stages_and_is_scored_against_its_own_samples(tmp_path, messages):
    class Shrink(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.rate = torch.nn.Parameter(torch.tensor(-1.0))

        def forward(self, t, x):
            return self.rate * x

    run = dsrf.Run(tmp_path / "run", "cpu")
    dsrf.import_model(run, Shrink(), {"eval.count": 2000, "eval.nfe": [1, 100]}, shape=(2,))
    one_step, many_steps = dsrf.evaluate(run)
    assert one_step.value == pytest.approx(1, rel=0.05)  # One step lands on 0: one standard deviation of the reference.
    assert many_steps.value < 2 * many_steps.floor
    assert any("own accurately solved samples" in message for message in messages)
    with pytest.raises(dsrf.InputError, match="brought in"):
        dsrf.train(run)


@pytest.mark.parametrize(
    ("changes", "told"),
    [
        ({"train.conditional": True}, "needs class labels"),
        ({"pairs.guidance": 2}, "needs a conditional model"),
        ({"train.flip": True}, "mirrors images"),
        ({"eval.features": "dinov2"}, "is for images"),
        ({"distill.perceptual": "dinov2"}, "compares images"),
        ({"reflow.precision": "fp16"}, "needs a CUDA GPU"),
        ({"tune.enabled": True, "tune.solvers": ["huen"]}, "heun"),
    ],
)
def test_what_would_fail_late_is_refused_before_any_work(tiny, tmp_path, changes, told):
    with pytest.raises(dsrf.InputError, match=told):
        dsrf.run_all(dsrf.Run(tmp_path / "run", "cpu"), tiny, changes)
    assert not (tmp_path / "run").exists()


def test_starting_from_the_runs_own_base_model_keeps_its_settings(trained):
    dsrf.train(trained, settings={"train.iters": 31})
    job = whole_job(trained, "demo", {}, "base")
    assert (job.imported, job.plan.config.train) == (None, read_plan(trained).config.train)


def test_a_run_that_starts_from_a_file_trains_no_base_model(trained, tmp_path):
    job = whole_job(dsrf.Run(tmp_path / "new", "cpu"), None, {}, trained.model_path("base"))
    assert (job.plan.steps[0].stage, job.plan.config.network, job.evaluator.kind) == ("import", None, "model")


def test_repeating_the_gmm_over_seeds_gives_each_scores_mean_and_spread(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr("dsrf.pipeline.reporting.write_report", lambda content, folder: folder / "report.html")
    settings = {"data.path": "gmm", "compare": "none", "diagnose": False}
    summary = dsrf.repeat(dsrf.Run(tmp_path, "cpu"), [0, 1], tiny, settings)
    first, second = (dsrf.evaluate(dsrf.Run(tmp_path / f"seed-{seed}", "cpu"))[0].value for seed in (0, 1))
    score = next(score for score in summary if (score.model, score.nfe, score.metric) == ("reflow-1", 1, "swd"))
    assert first != second
    assert (score.value, score.error) == pytest.approx(((first + second) / 2, abs(first - second) / np.sqrt(2)))
    assert dsrf.load_model(tmp_path / "seed-0" / "models" / "base.safetensors").spec.source.name == "mixture"


def test_a_dry_run_writes_nothing_and_knows_the_size_of_the_pairs(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr("dsrf.pipeline.budget.costs.TIMING_SECONDS", 0.01)
    estimate = dsrf.estimate(dsrf.Run(tmp_path / "run", "cpu"), tiny, {"pairs.count": 1000})
    stages = {stage.stage: stage for stage in estimate.stages}
    arms = ["pairs paper", "reflow paper", "pairs vanilla", "reflow vanilla"]
    assert list(stages) == ["training base", *arms, "export", "scores", "report"]
    assert stages["pairs paper"].disk == 1000 * 2 * 2 * 4
    assert "count = 1000" in estimate.settings
    assert not (tmp_path / "run").exists()
