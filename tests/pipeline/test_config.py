from pathlib import Path

import numpy as np
import pytest

import dsrf
from dsrf.models.networks import Mlp
from dsrf.planning.defaults import preset_names
from dsrf.planning.files import config_text
from dsrf.planning.planner import make_plan


def plan(source, changes, device="cpu"):
    return make_plan(source, changes, device)[0]


@pytest.fixture
def images(tmp_path):
    np.save(tmp_path / "images.npy", np.zeros((8, 32, 32, 3), np.uint8))
    return {"data.path": str(tmp_path / "images.npy")}


@pytest.fixture
def points(tmp_path):
    np.save(tmp_path / "points.npy", np.random.default_rng(0).normal(size=(50, 3)))
    return {"data.path": str(tmp_path / "points.npy")}


@pytest.mark.parametrize("recipe", ["paper", "best"])
@pytest.mark.parametrize("preset", preset_names())
def test_a_saved_config_gives_back_the_same_settings(preset, recipe, images, tmp_path):
    data = images if preset.startswith(("c", "images")) and preset != "checkerboard" else {"data.path": "gmm"}
    first = plan(preset, {**data, "recipe": recipe})
    (tmp_path / "saved.toml").write_text(config_text(first))
    again = plan(tmp_path / "saved.toml", {})
    assert (again.config, again.steps, again.named) == (first.config, first.steps, first.named - {"recipe"})


@pytest.mark.parametrize("file", sorted(Path(__file__).parents[2].glob("experiments/*.toml")), ids=lambda f: f.stem)
def test_the_arms_of_each_experiment_differ(file, images):
    made = plan(file, images)
    arms = [made.config, *map(made.config_for, made.config.compare)]
    assert len({(arm.pairs, arm.reflow, arm.distill) for arm in arms}) == len(arms) > 1


def test_the_data_and_the_device_pick_a_preset_that_uses_the_best_recipe(images, points):
    for data, device, preset in [
        (images, "cpu", "images-cpu"),
        (images, "cuda", "images-gpu"),
        (points, "cuda", "points"),
    ]:
        config = plan(None, data, device).config
        assert (config.preset, config.recipe) == (preset, "best")


@pytest.mark.parametrize("changes", [{}, {"reflow.iters": 7}, {"distill.iters": 7}, {"distill": "none"}])
def test_the_best_recipes_control_trains_as_long_as_it_does(points, changes):
    made = plan(None, points | {"compare": "vanilla", "reflow.rounds": 1} | changes)
    best, vanilla = made.config, made.config_for("vanilla")
    assert (vanilla.reflow.iters, vanilla.reflow.rounds) == (best.reflow.iters, best.reflow.rounds)
    assert vanilla.distill == best.distill


def test_the_papers_presets_hold_its_settings(images):
    board, gmm = (plan(name, {}).config for name in ("checkerboard", "gmm"))
    assert (board.network, board.pairs.count, board.reflow.rounds) == (Mlp(512, 3), 200_000, 2)
    assert (gmm.pairs.count, gmm.reflow.rounds, gmm.pairs.correction) == (100_000, 3, dsrf.Project(0.5, 0.5))
    cifar, celeba = (plan(name, images).config for name in ("cifar10", "celeba64"))
    assert (cifar.pairs.solver, cifar.pairs.correction) == (dsrf.Euler(20), dsrf.Search(0.06, 8, 8))
    assert (celeba.pairs.solver, celeba.pairs.correction) == (dsrf.Euler(50), dsrf.Search(0.03, 8, 8))
    assert (celeba.train.iters, celeba.reflow.iters, celeba.data.size) == (500_000, 100_000, 64)
    for config in (board, gmm, cifar, celeba):
        assert (config.recipe, config.tune.enabled, config.distill) == ("paper", False, None)
        assert (
            plan(config.preset, images if config.network.name == "ncsnpp" else {})
            .config_for("vanilla")
            .pairs.correction
            is None
        )


def test_rk45_brings_its_own_delta_unless_one_is_given(images):
    assert plan("cifar10", {**images, "pairs.solver": "rk45"}).config.pairs.correction.delta == 0.03
    euler = plan("cifar10", images)
    assert euler.config_for(None, [{"pairs.solver": "rk45"}]).pairs.correction.delta == 0.03
    assert (
        euler.config_for(None, [{"pairs.solver": "rk45", "pairs.correction.delta": 0.01}]).pairs.correction.delta
        == 0.01
    )
    assert euler.config_for(None, [{"pairs.solver": "rk45", "pairs.correction": "none"}]).pairs.correction is None


def test_auto_is_the_projection_in_2d_and_the_search_elsewhere(points):
    changes = {"pairs.correction": "auto", "pairs.correction.t_stop": 0.3}
    assert plan("demo", changes).config.pairs.correction == dsrf.Project(t_stop=0.3)
    assert plan("demo", points | changes).config.pairs.correction == dsrf.Search(t_stop=0.3)


def test_the_demos_arms_are_vanilla_the_papers_method_and_the_best():
    best, plain = plan("demo", {}), plan("demo", {"recipe": "paper"})
    for name, same in (("paper", plain.config), ("vanilla", plain.config_for("vanilla"))):
        arm = best.config_for(name)
        assert (arm.pairs, arm.reflow, arm.distill) == (same.pairs, same.reflow, None)


def test_comparison_arms_follow_the_main_arms_budget_and_can_be_removed():
    assert plan("checkerboard", {"reflow.iters": 7}).config_for("vanilla").reflow.iters == 7
    assert set(plan("checkerboard", {"compare.mine.pairs.solver": "heun", "compare": "none"}).config.compare) == {
        "mine"
    }
    assert set(plan("checkerboard", {"compare.vanilla": "none"}).config.compare) == {"midpoint"}
    assert plan("checkerboard", {"compare": "none"}).config.compare == {}


@pytest.mark.parametrize(
    ("changes", "told"),
    [
        ({"train.itres": 5}, "train.itres is not a setting. Did you mean 'iters'"),
        ({"trian.iters": 5}, "Did you mean 'train'"),
        ({"pairs.solver": "eulr"}, "Did you mean 'euler'"),
        ({"pairs.solver.steps": 0}, "pairs.solver.steps is 0, but it should be greater than or equal to 1"),
        ({"pairs.solver.rtol": 0.1}, "rtol is not a setting of 'euler'"),
        ({"pairs.correction": "none", "pairs.correction.delta": 0.1}, "pairs.correction is none"),
        ({"train.lr": float("nan")}, "finite"),
        ({"train": 5}, "train is a table of settings"),
        ({"pairs": 5, "pairs.solver": "heun"}, "pairs"),
        ({"data": "x.csv"}, "data is a table of settings"),
        ({"preset": "gmm"}, "dsrf run gmm"),
        ({"recipe": "bets"}, "'paper' or 'best'"),
        ({"compare.odd.train.lr": 1}, "only pairs, reflow, distill and refine"),
        ({"compare.odd.pairs.cuont": 1}, "Did you mean 'count'"),
    ],
)
def test_a_wrong_setting_is_named_with_its_remedy(changes, told):
    with pytest.raises(dsrf.InputError, match=told):
        plan("checkerboard", changes)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_reads_the_same_however_it_was_saved_and_finds_data_beside_it(tmp_path, points, encoding):
    path = tmp_path / "Mine.TOML"
    path.write_bytes('# caf\xe9\r\n[data]\r\npath = "points.npy"\r\n[train]\r\nlr = 0.25\r\n'.encode(encoding))
    made, data = make_plan(str(path), {}, "cpu")
    assert (made.config.preset, made.config.train.lr, len(data)) == ("points", 0.25, 50)


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("preset = \u201cgmm\u201d", "curly quotes"),
        ('data.path = "C:\\Users\\me"', "single quotes"),
        ("train.lr = 0,5", "line 1.*decimal point"),
        ("seed =\xa01", "no-break spaces"),
        ("```toml\nseed = 1\n```", "backticks"),
        ("", "holds no settings"),
        ('preset = ""', "neither a preset"),
        ('preset = "gnm"', "Did you mean 'gmm'"),
        ("#" * (2**20 + 1), "larger than 1 MiB"),
    ],
    ids=range(9),
)
def test_a_file_that_cannot_be_read_says_why(tmp_path, text, told):
    (tmp_path / "mine.toml").write_text(text, encoding="utf-8")
    with pytest.raises(dsrf.InputError, match=told):
        plan(tmp_path / "mine.toml", {})


def test_one_value_will_do_for_a_list():
    config = plan("demo", {"eval.nfe": 5, "tune.solvers": "heun", "tune.deltas": 0.1}).config
    assert (config.eval.nfe, config.tune.solvers, config.tune.deltas) == ((5,), ("heun",), (0.1,))
    with pytest.raises(dsrf.InputError, match=r"eval\.nfe"):
        plan("demo", {"eval.nfe": []})
