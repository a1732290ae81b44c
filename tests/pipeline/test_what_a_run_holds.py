"""The plan decides what a run holds, and a refused command changes nothing."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import dsrf
from dsrf.api.run_all import whole_job
from dsrf.interrupts import Interrupted
from dsrf.pipeline.stored_plan import read_plan
from dsrf_export import export_onnx, export_run, read_metadata

pytestmark = pytest.mark.usefixtures("no_page")

TINY = {
    **{
        f"{stage}.{key}": value
        for stage in ("train", "distill", "refine")
        for key, value in {"iters": 4, "batch_size": 8}.items()
    },
    **{"network.width": 4, "train.schedule": "constant", "pairs.count": 32, "eval.count": 20, "eval.nfe": [1]},
    "choice.validation": 0,
}


def contents(run):
    return {path: path.read_bytes() for path in run.folder.rglob("*") if path.is_file()}


def listed(run):
    facts = dsrf.describe(run.folder)
    return facts["models"], facts["pairs"]


@pytest.fixture
def settings(tmp_path):
    np.save(tmp_path / "rows.npy", np.random.default_rng(0).normal(size=(200, 3)))
    return {"data.path": str(tmp_path / "rows.npy"), **TINY}


@pytest.fixture
def run(settings, tmp_path, no_page, monkeypatch):
    monkeypatch.setattr("dsrf.pipeline.budget.costs.TIMING_SECONDS", 0.01)
    dsrf.run_all(run := dsrf.Run(tmp_path / "run", "cpu"), None, settings)
    return run


@pytest.mark.parametrize(
    "change",
    [
        {"pairs.count": 64},
        {"train.iters": 8},
        {"reflow.rounds": 1},
        {"refine.lr": 0.5},
        {"distill": "none"},
        {"seed": 1},
    ],
    ids=str,
)
def test_a_change_that_a_later_stage_would_refuse_is_refused_before_any_work(run, settings, change):
    before = contents(run)
    with pytest.raises(dsrf.InputError, match="--overwrite"):
        dsrf.run_all(run, None, settings | change)
    assert contents(run) == before
    assert dsrf.run_all(run, None, settings).model.stem == "refined"


@pytest.mark.parametrize("lost", ["models/base.safetensors", "models/distilled.safetensors", "pairs/reflow-1"])
def test_work_that_is_lost_is_made_again_and_keeps_its_place(run, lost):
    path, before = run.folder / lost, listed(run)
    shutil.rmtree(path) if path.is_dir() else path.write_bytes(path.read_bytes()[:100])
    assert dsrf.run_all(run).model == run.find_model() == run.model_path("refined")
    assert listed(run) == before


def test_a_stage_that_leaves_the_plan_leaves_the_run_and_can_come_back(run, messages):
    assert dsrf.run_all(run, None, {"refine": "none"}).model == run.find_model() == run.model_path("distilled")
    assert listed(run)[0] == ["base", "distilled"]
    assert dsrf.run_all(run, None, {"refine": {}}).model == run.find_model() == run.model_path("refined")
    assert f"{run.model_path('refined')} is trained already." in messages


def test_replacing_a_stage_drops_what_was_built_on_it(run, signal_at, messages):
    run.overwrite = True
    dsrf.distill(run, settings={"distill.lr": 0.5})
    assert listed(run) == (["base", "distilled"], ["reflow-1"])
    assert "Since models/distilled changes, the run no longer lists models/refined. The files stay." in messages
    dsrf.generate_pairs(run, settings={"pairs.solver": "heun"})
    assert listed(run) == (["base"], ["reflow-1"])
    dsrf.run_all(run)
    with signal_at("Training base", 2), pytest.raises(Interrupted):
        dsrf.run_all(run, None, {"seed": 1})
    assert listed(run) == ([], [])


def test_what_an_overwrite_has_dropped_is_replaced_without_another(run):
    dsrf.train(dsrf.Run(run.folder, "cpu", overwrite=True), None, {"seed": 1})
    before = run.model_path("refined").read_bytes()
    assert dsrf.run_all(run).model.read_bytes() != before
    with pytest.raises(dsrf.InputError, match="--overwrite"):
        dsrf.refine(run, settings={"refine.lr": 0.5})


def test_changing_a_copy_of_pairs_drops_only_what_was_trained_on_that_copy(run, settings, tmp_path):
    dsrf.run_all(run, None, settings | {"compare.slow.distill.lr": 1e-4})
    for count in (32, 64):
        dsrf.generate_pairs(run, "base", {"pairs.count": count}, tmp_path / "copy")
    assert len(listed(run)[0]) == 5
    dsrf.generate_pairs(run, "base", {"pairs.count": 64})
    assert listed(run)[0] == ["base", "slow-distilled", "slow-refined"]


def test_lost_work_is_not_made_again_under_other_settings_beneath_finished_work(run):
    shutil.rmtree(run.folder / "pairs")
    before = contents(run)
    assert "would be refused" in dsrf.estimate(run, None, {"pairs.solver": "heun"}).caveats[-1]
    with pytest.raises(dsrf.InputError, match="not built on the reflow-1"):
        dsrf.run_all(run, None, {"pairs.solver": "heun"})
    assert contents(run) == before


def test_refinement_with_nothing_to_match_is_refused_before_any_work(run, tmp_path):
    with pytest.raises(dsrf.InputError, match="has neither"):
        dsrf.run_all(dsrf.Run(tmp_path / "new", "cpu"), None, {"distill": "none", "refine": {}}, run.model_path("base"))
    assert not (tmp_path / "new").exists()


def test_an_edited_solver_counts_in_a_run_that_would_tune(settings, tmp_path):
    dsrf.train(run := dsrf.Run(tmp_path / "run", "cpu"), None, settings | {"tune.enabled": True})
    run.config_path.write_text(run.config_path.read_text().replace('name = "midpoint"', 'name = "heun"'))
    assert dsrf.describe(dsrf.generate_pairs(run))["solver"]["name"] == "heun"


def test_naming_the_preset_that_the_data_picks_is_the_same_run(run, settings):
    dsrf.run_all(run, "points", settings | {"minutes": 5})
    assert whole_job(run, None, settings, None).plan.sized_for == 5


def test_reflow_with_distill_heeds_reflows_settings_in_either_form(run):
    for name, changes in {
        "a": {"reflow.iters": 3},
        "b": {"reflow": {"iters": np.int64(3)}, "eval.nfe": range(1, 3)},
    }.items():
        assert dsrf.describe(dsrf.reflow(run, settings=changes, name=name, distill=True))["lineage"][-1]["iters"] == 3


def test_a_single_command_leaves_the_plan_and_the_run_ends_with_the_plans_model(run, settings):
    plan = run.plan_path.read_bytes()
    assert dsrf.refine(run, settings={"refine.lr": 0.01}, name="other") == run.find_model()
    assert run.plan_path.read_bytes() == plan
    dsrf.train(
        run, None, {key: value for key, value in settings.items() if key.startswith(("data", "train", "network"))}
    )
    assert read_plan(run).settings == json.loads(plan)["settings"]
    assert dsrf.run_all(run).model == run.find_model() == run.model_path("refined")


def test_an_edit_of_config_toml_joins_the_request_and_outlasts_the_first_command(run, settings):
    run.config_path.write_text(run.config_path.read_text().replace("projections = 500", "projections = 7"))
    dsrf.run_all(run, None, settings)
    assert (read_plan(run).config.eval.projections, read_plan(run).origins()["eval.projections"]) == (
        7,
        "an edit of config.toml",
    )


def test_every_command_notices_changed_data(run, settings, messages):
    np.save(settings["data.path"], np.random.default_rng(1).normal(size=(200, 3)))
    before = contents(run)
    for command in (dsrf.run_all, dsrf.train, dsrf.refine, dsrf.evaluate, dsrf.make_report, dsrf.tune, dsrf.estimate):
        with pytest.raises(dsrf.InputError, match="has changed since this run began"):
            command(run)
    assert contents(run) == before
    for command in (dsrf.generate_pairs, dsrf.distill, export_run, lambda run: dsrf.diagnose(run, count=4)):
        messages.clear()
        command(run)
        assert any("has changed since this run began" in message for message in messages)
    assert dsrf.evaluate(run, settings={"data.path": settings["data.path"]})[0].model == "refined"
    run.overwrite = True
    assert dsrf.run_all(run).model.read_bytes() != before[run.model_path("refined")]


def test_a_run_keeps_its_dataframe_wherever_it_moves(tmp_path, monkeypatch):
    monkeypatch.setenv("DSRF_CACHE", str(tmp_path / "cache"))
    frame = pd.DataFrame({"mass": np.linspace(1, 9, 60).round(2), "kind": ["a", "b"] * 30})
    model = dsrf.train(dsrf.Run(tmp_path / "run", "cpu"), None, {"data.path": frame, "train.iters": 2}).read_bytes()
    shutil.rmtree(tmp_path / "cache")
    moved = dsrf.Run((tmp_path / "run").rename(tmp_path / "moved"), "cpu")
    assert (
        dsrf.train(moved).read_bytes()
        == dsrf.train(moved, None, {"data.path": frame, "train.iters": 2}).read_bytes()
        == model
    )
    assert dsrf.train(dsrf.Run(tmp_path / "copy", "cpu"), moved.config_path).read_bytes() == model


def test_a_users_own_export_is_kept_aside_and_the_runs_own_is_replaced_quietly(run, messages):
    export_run(run, "base", run.export_path, steps=4)
    for change in ({}, {"refine": "none"}):
        dsrf.run_all(run, None, change, export=export_onnx)
    (kept,) = run.folder.glob("generator-*.onnx")
    assert (read_metadata(kept).steps, read_metadata(run.export_path).lineage[-1]["stage"]) == (4, "distill")
    assert sum(kept.name in message for message in messages) == 1


def test_pairs_refuse_other_rows_than_those_that_they_refer_to(tmp_path):
    runs = [dsrf.Run(tmp_path / str(seed), "cpu") for seed in (0, 1)]
    for seed, run in enumerate(runs):
        goal = np.linspace(0, 1, 40)[:, None]
        np.savez(tmp_path / f"{seed}.npz", x=np.random.default_rng(seed).normal(size=(40, 2)), goal=goal)
        dsrf.train(run, None, {"data.path": str(tmp_path / f"{seed}.npz"), "data.given": "goal", **TINY})
    with pytest.raises(dsrf.InputError, match="refer to the rows that they were made for"):
        dsrf.distill(runs[1], dsrf.generate_pairs(runs[0]))
