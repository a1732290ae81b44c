"""A plan follows from its request alone, and not from the order of its flags or from the commands before it."""

import json
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import dsrf
from dsrf.api.run_all import whole_job
from dsrf.pipeline.job import Job
from dsrf.pipeline.stored_plan import read_plan
from dsrf.planning import defaults
from dsrf.planning.layers import leaves
from dsrf_cli.main import app

PRESETS = ["demo", "checkerboard", "images-cpu", "array", "points"]
FLAGS = {
    "pairs.solver": "heun",
    "pairs.solver.steps": 3,
    "pairs.correction": "jitter",
    "pairs.correction.delta": 0.01,
    "refine": "none",
    "refine.lr": 0.5,
    "distill.steps": 2,
    "reflow.iters": 5,
    "reflow.rounds": 2,
    "compare": "none",
    "compare.mine.pairs.solver": "rk45",
    "compare.mine.pairs.solver.rtol": 0.1,
    "network": "mlp",
    "network.width": 8,
    "recipe": "paper",
    "minutes": 3,
}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    rows = {"images-cpu": np.zeros((900, 4, 4, 1), np.uint8), "array": random.normal(0, 99, (50, 9, 2))}
    for preset, array in (rows | {"points": random.normal(size=(50, 3))}).items():
        np.save(folder / f"{preset}.npy", array)
    return {path.stem: {"data.path": str(path)} for path in folder.iterdir()} | {"demo": {}, "checkerboard": {}}


@pytest.fixture
def images(data):
    return data["images-cpu"]


def plan(preset, changes):
    return Job.planned(dsrf.Run("no-such-run", "cpu"), preset, changes).plan


@given(preset=st.sampled_from(PRESETS), recipe=st.sampled_from(["paper", "best"]), draws=st.data())
def test_naming_defaults_leaves_the_plan_as_it_was_but_for_the_announced_translations(data, preset, recipe, draws):
    request, told = data[preset] | {"recipe": recipe}, []
    before = plan(preset, request)
    settings = [(".".join(key), "none" if value is None else value) for key, value in leaves(before.settings)][1:]
    named = dict(draws.draw(st.lists(st.sampled_from(settings), min_size=1, max_size=25)))
    with dsrf.reporting_to(told.append):
        after = plan(preset, request | named)
    expected, said = json.loads(json.dumps(before.settings)), " ".join(getattr(event, "text", "") for event in told)
    if "reflow.iters" in named and "reflow.rounds" not in named and not before.config.reflow.rounds:
        expected["reflow"]["rounds"] = 1
        assert "reflow.rounds is 1" in said
    else:
        assert after.steps == before.steps
    if any(key.split(".")[1:] == ["iters"] for key in named) and "minutes" not in named and before.config.minutes:
        expected["minutes"] = None
        assert "minutes is none" in said
    assert after.settings == expected


@given(preset=st.sampled_from(PRESETS), keys=st.lists(st.sampled_from(list(FLAGS)), unique=True), draws=st.data())
def test_the_order_of_flags_does_not_matter(data, preset, keys, draws):
    def outcome(order):
        try:
            made = plan(preset, data[preset] | {key: FLAGS[key] for key in order})
        except dsrf.InputError as error:
            return str(error)
        return made.settings, made.steps

    assert outcome(keys) == outcome(draws.draw(st.permutations(keys)))


def test_naming_reflows_steps_asks_for_reflow_says_so_and_leaves_distillation_alone(images, messages):
    before, after = plan(None, images), plan(None, images | {"reflow.iters": 600})
    assert [step.stage for step in after.steps if step not in before.steps] == ["reflow", "distill"]
    assert (after.config.distill, after.origins()["reflow.rounds"][:24]) == (
        before.config.distill,
        "naming reflow.iters asks",
    )
    assert any("reflow.rounds is 1" in message for message in messages)


def test_reflows_rate_is_not_distillations_on_a_new_run_or_a_stored_one(images, tmp_path, messages):
    run, settings = dsrf.Run(tmp_path, "cpu"), {"reflow.lr": 1e-5, "minutes": "none", "refine": "none"}
    settings["eval.features"] = "pixels"
    new = Job.planned(run, None, images | settings).plan.config
    dsrf.train(run, None, images | {"train.iters": 1})
    stored = whole_job(run, None, settings, None).plan.config
    assert new.distill == stored.distill == plan(None, images).config.distill
    assert messages[-1].startswith("reflow.lr has no effect")


def test_a_key_of_ncsnpp_brings_that_network_with_its_own_rates_and_says_so(images, messages):
    config = plan(None, images | {"network.dropout": 0.1}).config
    assert (config.network.name, config.train.optimizer, config.train.lr) == ("ncsnpp", "adam", 2e-3)
    assert "asks for ncsnpp" in messages[-1]
    assert plan(None, images | {"network.dropout": 0.1, "train.lr": 0.5}).config.train.lr == 0.5


def test_every_command_starts_on_the_same_recipe(data, tmp_path):
    run, settings = dsrf.Run(tmp_path, "cpu"), data["points"] | {"train.iters": 1}
    dsrf.train(run, None, settings)
    assert Job.planned(run, None, {}).plan.config == plan(None, settings).config
    assert read_plan(run).config.recipe == "best"


def test_a_corrections_setting_asks_for_one_under_any_recipe(data, tmp_path, messages):
    dsrf.train(run := dsrf.Run(tmp_path, "cpu"), None, data["points"] | {"train.iters": 1})
    pairs = dsrf.generate_pairs(run, settings={"pairs.correction.delta": 0.01, "pairs.count": 2})
    assert (read_plan(run).config.pairs.correction, dsrf.describe(pairs)["correction"]["delta"]) == (None, 0.01)
    assert any("pairs.correction is auto" in message for message in messages)


def test_a_correction_that_is_switched_on_has_the_presets_settings_under_any_recipe(images):
    best, paper = (
        plan(None, images | {"recipe": recipe, "pairs.correction": "search"}) for recipe in ("best", "paper")
    )
    assert best.config.pairs.correction == paper.config.pairs.correction == dsrf.Search(probes=1, shared_probes=True)


def test_a_misspelt_rule_is_refused(monkeypatch):
    read = defaults.read_preset
    monkeypatch.setattr(defaults, "read_preset", lambda name: read(name) | {"rules": {"max_epoch": 3}})
    with pytest.raises(dsrf.InputError, match="Did you mean 'max_epochs'"):
        plan("demo", {})


def test_bookkeeping_is_no_setting_but_is_still_accepted(images, messages):
    made = plan(None, images | {"named": ["seed"], "sized_for": 11})
    assert not {"named", "sized_for"} & made.settings.keys()
    assert made.config.minutes is None and "seed" not in made.named and "sized_for" in messages[-1]


def test_switching_a_stage_off_wins_over_its_settings_with_a_warning(images, messages):
    assert plan(None, images | {"refine": "none", "refine.lr": 0.1}).config.refine is None
    assert "no effect" in messages[-1]


def test_the_dry_run_prints_the_steps_and_where_each_setting_came_from(tiny, data, tmp_path, monkeypatch):
    monkeypatch.setattr("dsrf.pipeline.budget.costs.TIMING_SECONDS", 0.01)
    flags = ["--run", str(tmp_path / "run"), "--dry-run", "--set", "train.lr=0.25"]
    lines = CliRunner().invoke(app, ["run", str(tiny), *flags], catch_exceptions=False).stdout.splitlines()
    settings = [line for line in lines if "  # " in line]
    origins = {line.split()[0]: line.partition("# ")[2] for line in settings}
    assert [origins[key] for key in ("train.lr", "train.iters", "train.ema", "distill", "train.clip")] == [
        "the command",
        "tiny.toml",
        "preset demo",
        "preset demo, recipe paper",
        "dsrf's default",
    ]
    assert tomllib.loads("\n".join(settings))["train"]["lr"] == 0.25
    assert ["reflow", "vanilla-1", "base", "vanilla-1"] in [line.split() for line in lines]
