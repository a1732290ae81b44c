"""Conditions, from a file through every stage to the export and `dsrf sample`."""

import json
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from PIL import Image
from typer.testing import CliRunner

import dsrf
from dsrf import InputError
from dsrf.interrupts import Interrupted
from dsrf.pipeline.job import Job
from dsrf_cli.main import app
from dsrf_export import Sampler, export_onnx

RANDOM = np.random.default_rng(0)
BRIEF = {
    "train.iters": 6,
    "train.batch_size": 8,
    "pairs.count": 32,
    "distill.iters": 4,
    "distill.batch_size": 8,
    "eval.count": 16,
    "eval.nfe": [1],
}
REFINED = {"refine.iters": 4, "refine.batch_size": 7, "refine.adversarial": 0.1}


def sample(*arguments):
    result = CliRunner().invoke(app, ["sample", *map(str, arguments), "--json"], catch_exceptions=False)
    return Path(json.loads(result.stdout)["samples"])


@pytest.fixture(scope="module")
def lines_file(tmp_path_factory):
    """Sequences (6, 2) that run from 0 to their goal, with noise of spread 0.3 in the second channel."""
    goal, path = RANDOM.uniform(10, 14, (2000, 1)), tmp_path_factory.mktemp("lines") / "lines.npz"
    lines = np.stack([goal * np.linspace(0, 1, 6), np.tile(0.3 * RANDOM.standard_normal(goal.shape), 6)], axis=2)
    np.savez(path, lines=lines, goal=goal)
    return path


@pytest.fixture(scope="module")
def lines(lines_file):
    settings = {"data.path": str(lines_file), "data.given": "goal", "network.width": 8, "eval.count": 200}
    settings |= {
        "train.iters": 300,
        "pairs.count": 2000,
        "distill.iters": 300,
        "refine.iters": 20,
        "refine.batch_size": 64,
    }
    return dsrf.run_all(dsrf.Run(lines_file.parent / "run", "cpu"), None, settings, export=export_onnx)


def test_the_export_alone_reaches_new_goals_with_the_true_spread(lines):
    session, goals = (
        onnxruntime.InferenceSession(lines.export, providers=["CPUExecutionProvider"]),
        np.linspace(10.5, 13.5, 500),
    )
    assert [(i.name, i.shape[1:]) for i in session.get_inputs()] == [("noise", [2, 6]), ("condition", [1])]
    (rows,) = session.run(
        None, {"noise": RANDOM.standard_normal((500, 2, 6), np.float32), "condition": goals[:, None].astype(np.float32)}
    )
    assert np.median(np.abs(rows[:, -1, 0] - goals)) < 0.15
    assert rows[:, 3, 1].std() == pytest.approx(0.3, rel=0.2)
    assert lines.scores[0].metric == "energy_score" and "Spectra" in lines.page.read_text()


def test_each_condition_gets_its_samples_in_a_row_from_a_model_an_export_and_a_file(lines, tmp_path):
    rows = Sampler(lines.export).sample(3, seed=5, given=[11, 13], batch_size=4)
    np.testing.assert_allclose(rows[:, -1, 0], [11] * 3 + [13] * 3, atol=0.5)
    np.testing.assert_allclose(dsrf.load_model(lines.model).sample(3, 5, given=[[11], [13]]), rows, atol=1e-4)
    np.savez(tmp_path / "new.npz", goal=[[11], [13]], other=np.zeros((2, 3)))
    written = sample(
        lines.export, "--given", tmp_path / "new.npz", "--count", 3, "--seed", 5, "--out", tmp_path / "x.npy"
    )
    np.testing.assert_allclose(np.load(written), rows, atol=1e-5)
    with Image.open(sample(lines.export, "--given", tmp_path / "new.npz", "--out", tmp_path / "x.png")) as picture:
        assert np.asarray(picture).std() > 0


def test_the_metadata_names_the_condition_and_its_channels(lines, lines_file, tmp_path):
    (goal,) = Sampler(lines.export).metadata.inputs
    assert (goal.name, goal.known_as, goal.channels) == ("condition", "goal", ())
    pd.DataFrame(RANDOM.normal(size=(2000, 2)), columns=["east", "north"]).to_csv(tmp_path / "wind.csv", index=False)
    settings = {"data.path": str(lines_file), "data.array": "lines", "data.given": str(tmp_path / "wind.csv")}
    (wind,) = Job.planned(dsrf.Run(tmp_path / "run", "cpu"), None, settings | {"data.typed": False}).base_spec.schemas
    assert (wind.known_as, wind.channels or tuple(column.name for column in wind.columns)) == (
        "wind",
        ("east", "north"),
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "needs a condition"),
        ([[1, 2]], r"shape \(N, 1\)"),
        ([11, np.nan], "Condition 1 .* NaN"),
        ([], "no conditions"),
    ],
)
def test_a_bad_condition_is_named(lines, given, message):
    with pytest.raises(InputError, match=message):
        Sampler(lines.export).sample(1, given=given)


def test_only_a_condition_far_outside_the_training_range_gets_a_warning(lines, messages):
    Sampler(lines.export).sample(1, given=[9.9, 14.1, 30])
    (warning,) = messages
    assert warning.startswith("1 of 3 conditions lie far outside") and "number 2" in warning


@pytest.mark.parametrize("form", [{"steps": 3}, {"velocity": True}, {"precision": "int8"}], ids=str)
def test_every_form_of_export_takes_the_condition(lines, tmp_path, form):
    made = export_onnx(lines.model.with_stem("base"), tmp_path / "x.onnx", **form)
    assert (
        onnxruntime.InferenceSession(made.path, providers=["CPUExecutionProvider"]).get_inputs()[-1].name == "condition"
    )


@pytest.mark.parametrize("task", ["Training base", "Training distilled", "Training refined"])
def test_a_stopped_run_resumes_to_the_same_bits(lines_file, tmp_path, signal_at, task, monkeypatch):
    monkeypatch.setattr("dsrf.pipeline.reporting.write_report", lambda content, folder: folder / "report.html")
    settings = {"data.path": str(lines_file), "data.given": "goal", "network.width": 2, **BRIEF, **REFINED}
    calm, stopped = (dsrf.Run(tmp_path / name, "cpu") for name in ("calm", "stopped"))
    with signal_at(task, 2), pytest.raises(Interrupted):
        dsrf.run_all(stopped, None, settings)
    assert dsrf.run_all(stopped).model.read_bytes() == dsrf.run_all(calm, None, settings).model.read_bytes()


def test_each_command_and_method_takes_conditions(lines_file, tmp_path, read_pairs):
    run = dsrf.Run(tmp_path / "run", "cpu")
    settings = {"data.path": str(lines_file), "data.given": "goal", "network.width": 2, "train.coupling": "ot"}
    dsrf.train(
        run,
        None,
        settings | {"recipe": "paper", "train.iters": 6, "pairs.count": 8, "eval.count": 16, "pairs.solver.steps": 2},
    )
    methods = [{}, {"pairs.guidance": 2}, {"pairs.real": 0.5}, {"pairs.solver": "rk45", "pairs.correction": "jitter"}]
    methods.append({"pairs.correction.ranking": "gradient"})
    made = [
        read_pairs(dsrf.generate_pairs(run, "base", how, run.pairs_path(str(at)))) for at, how in enumerate(methods)
    ]
    assert len({pairs["x1"].tobytes() for pairs in made}) == len(methods)
    assert all(set(pairs) == {"x0", "x1", "row"} and len(set(pairs["row"])) == 8 for pairs in made)
    dsrf.reflow(run, settings={"reflow.iters": 2})
    assert dsrf.tune(run, "base", {"tune.solvers": ["euler"], "tune.corrections": []}).metric == "energy_score"
    assert dsrf.diagnose(run, count=4)["4"].conditional
    with pytest.raises(InputError, match="takes a condition"):
        dsrf.evaluate(run, settings={"data.given": "none", "data.array": "lines"})


def test_images_are_given_the_pictures_of_the_same_name(tmp_path):
    for folder, side in (("large", 8), ("small", 2)):
        (tmp_path / folder).mkdir()
        for number in range(12):
            Image.fromarray(RANDOM.integers(256, size=(side, side, 3), dtype=np.uint8)).save(
                tmp_path / folder / f"{number}.png"
            )
    settings = {"data.path": str(tmp_path / "large"), "data.given": str(tmp_path / "small"), "network.width": 4}
    settings |= {**BRIEF, "refine": "none", "eval.features": "pixels", "train.flip": True}
    report = dsrf.run_all(dsrf.Run(tmp_path / "run", "cpu"), None, settings, export=export_onnx)
    condition = onnxruntime.InferenceSession(report.export, providers=["CPUExecutionProvider"]).get_inputs()[1]
    assert (condition.type, condition.shape[1:]) == ("tensor(uint8)", [2, 2, 3])
    assert (report.picture.parent / "given.png").exists()
    assert np.load(sample(report.export, "--given", tmp_path / "small", "--out", tmp_path / "x.npy")).shape == (
        12,
        8,
        8,
        3,
    )


@pytest.fixture(scope="module")
def orders(tmp_path_factory):
    folder, count = tmp_path_factory.mktemp("orders"), 400
    placed = pd.Timestamp("2024-01-01") + pd.to_timedelta(RANDOM.integers(10**7, size=count), "s")
    code = RANDOM.integers(3, size=count)
    frame = pd.DataFrame({"zip": np.array(["00501", "02134", "94110"])[code], "town": np.array(["a", "b", "c"])[code]})
    frame["placed"], frame["price"] = placed, RANDOM.integers(100, 9999, count) / 100
    frame["shipped"] = placed + pd.to_timedelta(RANDOM.integers(10**5, size=count), "s")
    frame.to_csv(folder / "orders.csv", index=False)
    settings = {"data.path": str(folder / "orders.csv"), "data.given": "zip,shipped", "network.width": 16, **BRIEF}
    return frame, dsrf.run_all(dsrf.Run(folder / "run", "cpu"), None, settings, export=export_onnx)


def test_rows_carry_exactly_what_they_were_given_and_keep_their_relations(orders, tmp_path):
    frame, report = orders
    frame[:50].to_csv(tmp_path / "wanted.csv", index=False)
    written = sample(report.export, "--given", tmp_path / "wanted.csv", "--out", tmp_path / "x.csv")
    from_file = pd.read_csv(written, dtype={"zip": str}, parse_dates=["placed", "shipped"])
    for rows in (
        from_file,
        Sampler(report.export).frame(1, given=frame[:50]),
        dsrf.load_model(report.model).frame(1, given=frame[:50]),
    ):
        assert list(rows.columns) == list(frame.columns)
        assert all((rows[name] == frame[name][:50]).all() for name in ("zip", "town", "shipped"))
        assert (rows.placed <= rows.shipped).all()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"zip": "00502", "shipped": "2024-02-01"}, "'00502', a category that the model never saw.*00501"),
        ({"zip": "00501"}, "lack the column 'shipped'"),
        ({"zip": "00501", "shipped": "soon"}, "ISO"),
        ([[7, 0]], "position, from 0 to 2"),
    ],
)
def test_a_bad_cell_is_named(orders, given, message):
    with pytest.raises(InputError, match=message):
        Sampler(orders[1].export).sample(1, given=given)


class Policy(torch.nn.Module):
    """The exact flow to the line that ends at the goal."""

    def __init__(self):
        super().__init__()
        self.line = torch.nn.Parameter(torch.stack([torch.linspace(0, 1, 6), torch.zeros(6)], dim=1))

    def forward(self, t, x, goal):
        return (goal[:, None] * self.line - x) / (1 - t).clamp(min=1e-3)[:, None, None]


def test_an_imported_network_gets_its_states_and_its_conditions_as_they_are(lines_file, tmp_path):
    run = dsrf.Run(tmp_path / "run", "cpu")
    base = dsrf.import_model(run, Policy(), {"data.path": str(lines_file), "data.given": "goal"}, shape=(6, 2))
    settings = {key: value for key, value in (BRIEF | REFINED).items() if not key.startswith("train.")}
    report = dsrf.run_all(run, None, {"recipe": "best", **settings}, base, export_onnx)
    np.testing.assert_allclose(Sampler(report.export).sample(1, given=[12])[0, :, 0], np.linspace(0, 12, 6), atol=0.05)
