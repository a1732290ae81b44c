"""A class, a vector, a picture and token ids together, from the command line to the export."""

import shlex

import numpy as np
import onnxruntime
import pytest
from PIL import Image
from typer.testing import CliRunner

import dsrf
from dsrf.data.condition_files import read_conditions
from dsrf.models.inputs import Input
from dsrf.models.spaces import Images
from dsrf_cli.main import app

STD = 0.3
STEPS = "--set train.iters=500 --set distill.iters=500 --set pairs.count=4000 --set refine.iters=5 --set refine.lr=1e-5"


def made_up(count, seed):
    random = np.random.default_rng(seed)
    label, speed, level = (
        random.integers(3, size=count),
        random.uniform(-1, 1, (count, 2)),
        random.integers(256, size=count),
    )
    view, words = (
        np.tile(level.astype(np.uint8)[:, None, None, None], (1, 6, 6, 1)),
        random.integers(1000, 1004, (count, 2)),
    )
    means = np.stack([2 * label, 2 * speed[:, 0], level / 64, 3 * (words[:, 1] % 2)], axis=1)
    return {"label": label, "speed": speed.astype(np.float32), "view": view, "words": words}, means


def command(line):
    result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, (inputs, means) = tmp_path_factory.mktemp("several"), made_up(3000, 0)
    np.savez(folder / "rows.npz", x=means + STD * np.random.default_rng(1).standard_normal(means.shape), **inputs)
    flags = f"{STEPS} --set network.width=64 --set train.lr=0.01 --set distill.lr=0.005 --set eval.count=100"
    command(f"run --data {folder}/rows.npz --given speed --given view,words --conditional --run {folder}/run {flags}")
    return folder


def test_the_export_follows_each_input_with_the_true_std(folder):
    session = onnxruntime.InferenceSession(folder / "run" / "generator.onnx", providers=["CPUExecutionProvider"])
    assert [(one.name, one.type[7:-1]) for one in session.get_inputs()] == [
        ("noise", "float"),
        ("label", "int64"),
        ("speed", "float"),
        ("view", "uint8"),
        ("words", "int64"),
    ]
    inputs, means = made_up(40, 2)
    feeds = {name: values.repeat(200, axis=0) for name, values in inputs.items()}
    noise = np.random.default_rng(3).standard_normal((8000, 4), np.float32)
    samples = session.run(None, {"noise": noise, **feeds})[0].reshape(40, 200, 4)
    assert (np.abs(samples.mean(axis=1) - means).mean(axis=0) < STD / 2).all()
    assert samples.std(axis=1).mean(axis=0) == pytest.approx(STD, rel=0.25)


def test_pairs_hold_row_numbers_and_not_conditions(folder, read_pairs):
    pairs = read_pairs(folder / "run" / "pairs" / "reflow-1")
    assert {name: rows[0].nbytes for name, rows in pairs.items()} == {"x0": 16, "x1": 16, "row": 4, "label": 4}


def test_conditions_come_from_one_file_or_from_one_file_each(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    inputs, _ = made_up(5, 4)
    np.savez("all.npz", **inputs)
    for name, values in inputs.items():
        np.save(f"{name}.npy", values)
    command(f"sample {folder}/run/generator.onnx --given all.npz --count 2 --out one.npy")
    command(f"sample --run {folder}/run --given view.npy,speed.npy --given words.npy,label.npy --count 2 --out two.npy")
    expected = dsrf.Run(folder / "run", "cpu").load().sample(2, given=inputs)
    for name in ("one.npy", "two.npy"):
        np.testing.assert_allclose(np.load(name), expected, atol=1e-4)


def test_one_condition_needs_no_batch_axis_and_a_file_outranks_an_array(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    inputs = {name: values[0] for name, values in made_up(1, 4)[0].items()}
    np.savez("one.npz", **inputs)
    np.save("speed.npy", [0.5, 0.25])
    np.save("spare.npy", [1.0])
    told = command(f"sample --run {folder}/run --given speed.npy,one.npz,spare.npy --label 1 --count 3 --out x.npy")
    given = {"speed": [0.5, 0.25], "view": inputs["view"], "words": inputs["words"]}
    np.testing.assert_allclose(np.load("x.npy"), dsrf.Run(folder / "run").load().sample(3, label=1, given=given))
    assert "spare.npy is ignored" in told


@pytest.mark.parametrize(
    ("name", "classes"), [("labels", [1, 2, 3]), ("y", [10.0, 20.0, 30.0]), ("label", [b"a", b"b", b"c"])]
)
def test_a_files_labels_name_the_classes_as_they_did_in_training(tmp_path, monkeypatch, name, classes):
    monkeypatch.chdir(tmp_path)
    position, speed = np.arange(30) * 2 % 3, np.linspace(0, 1, 30)
    np.savez(
        "rows.npz", x=np.random.default_rng(0).normal(size=(30, 2)), speed=speed, **{name: np.array(classes)[position]}
    )
    np.savez("new.npz", speed=speed, **{name: np.array(classes)[position]})
    command("train --data rows.npz --given speed --conditional --iters 1")
    command("sample --given new.npz:speed,new.npz --out x.npy")
    expected = dsrf.Run().load().sample(1, given={"condition": speed, "label": position})
    np.testing.assert_allclose(np.load("x.npy"), expected)


def test_folders_of_conditions_must_hold_the_same_names(tmp_path):
    for name, files in {"left": "ab", "right": "ac"}.items():
        (tmp_path / name).mkdir()
        for file in files:
            Image.new("L", (4, 4)).save(tmp_path / name / f"{file}.png")
    inputs = [Input(name, Images(1, 4, 4)).schema() for name in ("left", "right")]
    with pytest.raises(dsrf.InputError, match="b lacks a partner"):
        read_conditions(f"{tmp_path}/left,{tmp_path}/right", inputs)


def test_a_key_that_names_no_input_gets_a_warning(folder, messages):
    inputs, _ = made_up(2, 5)
    dsrf.Run(folder / "run", "cpu").load().sample(1, given={"lable": inputs.pop("label"), **inputs})
    assert messages[-1].startswith("'lable' is ignored")


@pytest.mark.parametrize("key", ["train.label_dropout", "pairs.guidance"])
def test_a_setting_for_an_input_that_the_model_lacks_is_refused(folder, tmp_path, key):
    settings = {"data.path": str(folder / "rows.npz"), "data.given": "speed,view,words", f"{key}.veiw": 0.5}
    with pytest.raises(dsrf.InputError, match="Did you mean 'view'"):
        dsrf.run_all(dsrf.Run(tmp_path, "cpu"), None, settings)
