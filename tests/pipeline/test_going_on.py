"""What a run keeps from one command to the next."""

import shutil
import tomllib

import numpy as np
import pytest

import dsrf
from dsrf.api.run_all import whole_job
from dsrf.pipeline.stored_plan import read_plan
from dsrf.planning import defaults
from dsrf_export import export_run

QUICK = {"diagnose": False, "tune.enabled": True, "tune.corrections": [], "tune.solvers": ["midpoint"]}
pytestmark = pytest.mark.usefixtures("no_page")


def config(run, preset, settings, model=None):
    return whole_job(run, preset, settings, model).plan.config


def solver_of(run, name="reflow-1"):
    return dsrf.describe(run.pairs_path(name))["solver"]


@pytest.fixture
def untuned(tiny, tmp_path):
    """The tiny run's settings, with no solver named."""
    (tmp_path / "untuned.toml").write_text(tiny.read_text().replace(", solver.steps = 4", ""))
    return tmp_path / "untuned.toml"


def test_where_tuning_is_the_default_it_leaves_alone_what_is_named_and_differs(tmp_path, monkeypatch):
    read = defaults.read_preset
    monkeypatch.setattr(defaults, "read_preset", lambda name: {**read(name), "tune": {"enabled": True}})
    (tmp_path / "mine.toml").write_text('pairs.correction = "jitter"')
    run, heun = dsrf.Run(tmp_path / "run", "cpu"), {"pairs.solver": {"name": "heun", "steps": 60}}
    asked = [(None, {"pairs.solver": "midpoint"}), (None, heun), (tmp_path / "mine.toml", heun)]
    plans = [whole_job(run, preset, settings, None).plan for preset, settings in asked]
    assert [plan.tunable for plan in plans] == [["solver", "correction"], ["correction"], []]
    assert [plan.steps[1].stage for plan in plans] == ["tune", "tune", "pairs"]


def test_tuning_that_is_asked_for_chooses_only_what_is_not_named(trained, tiny):
    dsrf.run_all(trained, tiny, QUICK)
    assert solver_of(trained) == {"name": "euler", "steps": 4}
    assert dsrf.describe(trained.pairs_path("reflow-1"))["correction"] is None


def test_tunings_choice_becomes_the_runs_own_and_outlasts_other_scores(trained, untuned):
    first = dsrf.run_all(trained, untuned, QUICK)
    assert tomllib.loads(trained.config_path.read_text())["pairs"]["solver"]["name"] == "midpoint"
    assert dsrf.run_all(trained).scores == first.scores
    assert (solver_of(trained)["name"], solver_of(trained, "vanilla-1")["name"]) == ("midpoint", "euler")
    dsrf.tune(trained, "base", {"tune.solvers": ["heun"]})
    dsrf.run_all(trained, untuned, {**QUICK, "eval.projections": 7, "eval.count": 50})
    assert dsrf.describe(dsrf.generate_pairs(trained, "base", {"pairs.count": 100}))["counts"]["pairs"] == 100


def test_a_run_keeps_its_defaults_and_lets_go_of_what_is_no_longer_named(trained, tiny, monkeypatch):
    dsrf.train(trained, tiny, {"eval.projections": 7})
    before, read = read_plan(trained).config, defaults.read_preset
    monkeypatch.setattr(defaults, "read_preset", lambda name: {**read(name), "holdout": 0.5, "paper": {}})
    after = config(trained, tiny, {}, None)
    assert (after.holdout, after.distill, after.train) == (0, None, before.train)
    assert (before.eval.projections, after.eval.projections) == (7, 2000)


def test_another_recipe_changes_only_what_the_recipes_differ_on(tiny, tmp_path, messages):
    np.savez(tmp_path / "blobs.npz", points=np.random.default_rng(0).normal(size=(40, 2)), labels=np.arange(40) % 2)
    run = dsrf.Run(tmp_path / "run", "cpu")
    dsrf.train(run, tiny, {"data.path": str(tmp_path / "blobs.npz"), "train.conditional": True, "reflow.loss": "l2"})
    before, after = read_plan(run).config, config(run, None, {"recipe": "best"}, None)
    assert (after.train, after.pairs.count, after.reflow.loss) == (before.train, 96, "l2")
    assert (after.distill.iters, after.reflow.times, after.pairs.correction) == (21_000, "u-shaped", None)
    assert any("reflow.times" in message and "distill" in message for message in messages)
    config(run, None, {"recipe": "best", "eval.projections": 7})
    assert "reflow.times" in messages[-1] and "eval.projections" not in messages[-1]


def test_the_report_knows_which_model_the_export_holds(trained):
    dsrf.reflow(trained, dsrf.generate_pairs(trained))
    trained.overwrite, settings = True, {"diagnose": False}
    export_run(trained)
    assert dsrf.make_report(trained, settings).export == trained.export_path
    shutil.move(export_run(trained, "base", trained.folder / "base.onnx").path, trained.export_path)
    assert dsrf.make_report(trained, settings).export is None


def test_the_report_draws_no_more_samples_than_a_score_and_shows_its_progress(tiny, tmp_path):
    np.save(tmp_path / "points.npy", np.random.default_rng(0).normal(size=(200, 2)))
    run, events = dsrf.Run(tmp_path / "run", "cpu"), []
    dsrf.train(run, tiny, {"data.path": str(tmp_path / "points.npy"), "holdout": 0.2, "eval.count": 50})
    with dsrf.reporting_to(events.append):
        dsrf.make_report(run, {"diagnose": False})
    ended = [event for event in events if isinstance(event, dsrf.Progress) and event.closed]
    drawn = [(event.done, event.total) for event in ended if event.task == "Drawing for the report"]
    assert drawn == [(50, 50)] * 3  # At the fewest steps, at the most, and to look for copies.


def test_a_brought_in_model_is_not_scored_on_the_rows_that_refine_it(tmp_path, small_resnet):
    np.save(tmp_path / "images.npy", np.random.default_rng(0).integers(0, 256, (400, 4, 4, 1), np.uint8))
    data = {"data.path": str(tmp_path / "images.npy"), "eval.features": "pixels"}
    base = dsrf.train(dsrf.Run(tmp_path / "other", "cpu"), None, data | {"train.iters": 1})
    run = dsrf.Run(tmp_path / "run", "cpu")
    asked = [{}, {"refine": "none"}, {"holdout": 0.25}, {"recipe": "paper"}]
    splits = [whole_job(run, None, data | {"recipe": "best"} | one, base).split for one in asked]
    assert [len(split.training) for split in splits] == [360, 400, 300, 400]
    own, student = (
        config(run, None, data | {"recipe": "best", "student": name}, base).refine for name in ("none", "lean")
    )
    assert own.adversarial == 0 < student.adversarial
