"""Flows from data to data."""

import numpy as np
import onnxruntime
import pytest
import torch
from typer.testing import CliRunner

import dsrf
from dsrf.interrupts import Interrupted
from dsrf_cli.main import app
from dsrf_export import export_onnx

SMALL = {"data.path": "data.npy", "source": "source.npy", "minutes": None, "eval.nfe": [1], "eval.count": 64}
TINY = SMALL | {"train.iters": 4, "pairs.count": 16, "distill.iters": 2, "network.width": 4, "train.batch_size": 8}


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_flow_between_two_normal_sets_is_their_affine_map_in_each_ones_units():
    random = np.random.default_rng(0)
    np.save("source.npy", [5, -3] + [0.1, 2] * random.standard_normal((700, 2)))
    np.save("data.npy", [100, 0] + [20, 0.5] * random.standard_normal((1000, 2)))
    sizes = {"network.width": 32, "train.iters": 200, "train.batch_size": 128, "pairs.count": 560, "distill.iters": 100}
    report = dsrf.run_all(dsrf.Run("dsrf-run", "cpu"), None, SMALL | sizes | {"eval.count": 500}, export=export_onnx)
    session = onnxruntime.InferenceSession(report.export, providers=["CPUExecutionProvider"])
    assert [one.name for one in session.get_inputs()] == ["source"]
    normal = random.uniform(-1, 1, (200, 2))
    np.save("new.npy", new := np.float32([5, -3] + [0.1, 2] * normal))
    (ends,) = session.run(None, {"source": new})
    assert np.abs((ends - [100, 0]) / [20, 0.5] - normal).mean() < 0.1

    scores = {score.metric: score.value for score in report.scores if score.model == "distilled"}
    assert scores["nearer_own_source"] > 0.95 and scores["distance_moved"] < 0.15
    assert "Sources and their results" in (page := report.page.read_text()) and "compares 140 samples" in page
    for at, model in enumerate([str(report.export), "--model=distilled"]):
        assert not CliRunner().invoke(app, ["sample", model, "--source", "new.npy", "--out", f"{at}.npy"]).exit_code
        np.testing.assert_allclose(np.load(f"{at}.npy"), ends, atol=1e-3)
    assert "with --source" in " ".join(CliRunner().invoke(app, ["sample"]).output.split())


@pytest.mark.parametrize(("shape", "dtype"), [((8, 8, 1), np.uint8), ((3, 20), np.float32)])
def test_images_and_arrays_start_from_real_rows_in_every_stage(
    shape, dtype, signal_at, small_resnet, no_page, read_pairs
):
    random = np.random.default_rng(0)
    np.save("data.npy", random.integers(256, size=(40, *shape)).astype(dtype) * (1 if dtype == np.uint8 else -3))
    np.save(
        "source.npy", source := random.integers(256, size=(30, *shape)).astype(dtype) * (1 if dtype == np.uint8 else -1)
    )
    settings = TINY | {"refine": {"iters": 2, "batch_size": 4}, "eval.features": "pixels", "reflow.iters": 2}
    settings |= {"pairs.solver": "rk45", "pairs.correction": {"name": "search", "probes": 1, "candidates": 2}}
    whole, resumed = dsrf.Run("whole", "cpu"), dsrf.Run("resumed", "cpu")
    with signal_at("Training base", 2), pytest.raises(Interrupted):
        dsrf.run_all(resumed, None, settings)
    assert len({dsrf.run_all(run, None, settings).model.read_bytes() for run in (whole, resumed)}) == 1

    spec, pairs = whole.load().spec, read_pairs(whole.pairs_path("reflow-1"))
    assert not spec.network.preconditioned and spec.lineage[0]["coupling"] == "ot"
    np.testing.assert_allclose(spec.source.space.decode(torch.from_numpy(pairs["x0"])), source[pairs["row"]], atol=1e-3)
    np.save("source.npy", source[::-1])
    with pytest.raises(dsrf.InputError, match="source"):
        dsrf.run_all(whole)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"source": "nowhere.npy"}, "nowhere.npy, which does not exist"),
        ({"source": "wide.npy"}, "two sets of one kind and shape"),
        ({"data.given": "wide.npy"}, "cannot be joined"),
        ({"network": "table-mlp"}, "built around normal noise"),
        ({"pairs.real": 0.5}, "pairs.real cannot be joined"),
    ],
)
def test_what_cannot_start_from_a_source_is_refused_before_training(changes, message, tmp_path):
    for name, columns in (("data", 2), ("source", 2), ("wide", 3)):
        np.save(f"{name}.npy", np.random.default_rng(0).standard_normal((40, columns)))
    with pytest.raises(dsrf.InputError, match=message):
        dsrf.run_all(dsrf.Run("run", "cpu"), None, TINY | changes)
    assert not (tmp_path / "run" / "models").exists()
