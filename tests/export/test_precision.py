from collections import Counter

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnx.reference import ReferenceEvaluator

import dsrf
from dsrf.errors import InputError
from dsrf.models.inputs import class_input
from dsrf.models.model import Model
from dsrf.models.networks import Lean
from dsrf.models.spaces import Images
from dsrf.models.spec import ModelSpec
from dsrf_export import Sampler, export_onnx, export_run, parts
from dsrf_export.graph.precision import to_fp16
from dsrf_export.graph.storage import Storage
from dsrf_export.serve.runtime import Session


@pytest.mark.parametrize(("precision", "size", "gap"), [("fp16", 0.7, 0.002), ("int8", 0.55, 0.05)])
@pytest.mark.parametrize(("name", "steps"), [("points", 1), ("points", 3), ("unet", 1)])
def test_a_reduced_file_is_smaller_and_close(exported, name, precision, size, gap, steps):
    full, reduced = exported(name, steps=steps), exported(name, steps=steps, precision=precision)
    tradeoff = reduced.tradeoff
    assert tradeoff.fp32_size == full.size
    assert reduced.size == reduced.path.stat().st_size < (size if name == "points" else 0.9) * full.size
    assert min(tradeoff.rate, tradeoff.fp32_rate) > 0
    assert (tradeoff.metric, tradeoff.fp32_score) == ("rms-gap-to-fp32", 0)

    ours, theirs = (Sampler(report.path, "auto", 1).sample(128, seed=3).astype(float) for report in (reduced, full))
    unit = np.array([0.5, 30, 1]) if name == "points" else 127.5
    measured = np.sqrt(np.mean(((ours - theirs) / unit) ** 2))
    assert 0 < measured < gap
    assert tradeoff.score == pytest.approx(measured, rel=0.3)


def test_the_callers_score_judges_both_precisions(models, exported, tmp_path):
    def score(samples):
        return "spread", samples[:, 1].std()

    report = export_onnx(models["points"], tmp_path / "int8.onnx", precision="int8", score=score)
    tradeoff = report.tradeoff
    for path, value in ((report.path, tradeoff.score), (exported("points", steps=1).path, tradeoff.fp32_score)):
        assert score(Sampler(path, "auto", 1).sample(tradeoff.count)) == (tradeoff.metric, value)
    assert tradeoff.score != tradeoff.fp32_score
    assert Sampler(report.path).metadata.tradeoff == tradeoff


def test_a_reduced_velocity_is_judged_by_the_samples_that_it_leads_to(models, exported):
    report = exported("points", velocity=True, precision="int8")
    t, x = torch.linspace(0, 1, 50), models["points"].noise(3, range(50))
    velocity = Session(report.path, threads=1).run({"t": t.numpy(), "x": x.numpy()})
    np.testing.assert_allclose(velocity, models["points"](t, x), atol=0.1)
    assert 0 < report.tradeoff.score < 0.05


def test_int8_rows_do_not_depend_on_their_batch(exported):
    sampler = Sampler(exported("points", steps=1, precision="int8").path, threads=1)
    gaps = np.abs(sampler.sample(200, batch_size=1) - sampler.sample(200, batch_size=200)).max(axis=1)
    assert np.mean(gaps > 2e-4) < 0.02  # A last bit may still tip a value over to the next level.


def test_fp16_tells_apart_times_that_half_precision_would_merge(models, exported):
    t = torch.tensor([0.9004, 0.9006])
    assert t.half()[0] == t.half()[1]
    x = models["unet"].noise(0, range(1)).repeat(2, 1, 1, 1)
    graph = to_fp16(onnx.load(exported("unet", velocity=True).path), Storage()).SerializeToString()
    velocity, expected = Session(graph, threads=1).run({"t": t.numpy(), "x": x.numpy()}), models["unet"](t, x).numpy()
    change, expected_change = velocity[1] - velocity[0], expected[1] - expected[0]
    assert np.linalg.norm(change - expected_change) < 0.5 * np.linalg.norm(expected_change)


def test_a_conditional_model_keeps_its_label_in_int8(models, exported):
    samples = Sampler(exported("classes", precision="int8").path, threads=1).sample(20, label="dog").astype(float)
    gaps = {name: np.abs(samples - models["classes"].sample(20, label=name)).mean() for name in ("cat", "dog")}
    assert gaps["dog"] < 0.3 * gaps["cat"]


def test_a_precision_that_breaks_the_model_is_refused(models, tmp_path, monkeypatch):
    def overflowing(*arguments):
        reduced = to_fp16(*arguments)
        weight = next(tensor for tensor in reduced.graph.initializer if tensor.data_type == onnx.TensorProto.FLOAT16)
        weight.raw_data = np.full(weight.dims, np.inf, np.float16).tobytes()
        return reduced

    monkeypatch.setattr(parts, "to_fp16", overflowing)
    with pytest.raises(InputError, match="higher --precision"):
        export_onnx(models["points"], tmp_path / "fp16.onnx", precision="fp16", score=lambda _: pytest.fail("scored"))
    assert not list(tmp_path.iterdir())


def test_a_network_with_no_inner_layer_is_refused():
    network = onnx.parser.parse_model("""
        <ir_version: 8, opset_import: ["" : 18]>
        network (float[batch, 1] x) => (float[batch, 1] velocity) <float[1, 1] weight = {2.0}> {
            hidden = MatMul(x, weight)
            velocity = MatMul(hidden, weight)
        }""")
    with pytest.raises(InputError, match="would change nothing"):
        to_fp16(network, Storage())


@pytest.mark.parametrize("weight", [2.0, 400.0])
def test_fp16_keeps_in_fp32_what_would_overflow(weight):
    network = onnx.parser.parse_model(f"""
        <ir_version: 8, opset_import: ["" : 18]>
        network (float[batch, 1] x) => (float[batch, 1] velocity) <float[1, 1] weight = {{{weight}}}> {{
            first = MatMul(x, weight)
            inner = MatMul(first, weight)
            velocity = MatMul(inner, weight)
        }}""")
    feeds = {"x": np.ones((1, 1), np.float32)}
    reduced = to_fp16(onnx.shape_inference.infer_shapes(network), Storage(), [feeds])
    assert ReferenceEvaluator(reduced).run(None, feeds)[0] == weight**3  # It computes in the declared types.
    assert any(node.op_type == "Cast" for node in reduced.graph.node) == (weight == 2)


def test_int8_is_calibrated_and_compared_on_the_runs_own_conditions(tmp_path):
    random = np.random.default_rng(0)
    past = (random.normal(0, 5, (400, 1)) + 0.3 * random.normal(size=(400, 24))).astype(np.float32)
    np.savez(tmp_path / "series.npz", future=past[:, :3] * 2, past=past)
    settings = {"data.path": tmp_path / "series.npz", "data.given": ["past"], "train.iters": 60, "network.width": 32}
    dsrf.train(run := dsrf.Run(tmp_path / "run", "cpu"), settings=settings | {"train.batch_size": 32})
    export, model = export_run(run, steps=1, precision="int8"), run.load()
    ours, theirs = Sampler(export.path, threads=1).sample(1, given=past), model.sample(1, steps=1, given=past)
    measured = np.sqrt(np.mean(model.spec.space.normalized_error(ours, theirs) ** 2))
    assert export.tradeoff.score == pytest.approx(measured, rel=0.4)


@pytest.mark.parametrize("classes", ["", "ab"])
def test_the_lean_network_keeps_its_feature_maps_in_integers(tmp_path, classes):
    torch.manual_seed(0)
    model = Model(ModelSpec(Lean(8), Images(3, 14, 9), inputs=class_input(classes))).eval().requires_grad_(False)
    for parameter in model.parameters():
        parameter += 0.05 * torch.randn_like(parameter)
    path = export_onnx(model, tmp_path / "int8.onnx", precision="int8").path
    assert np.std(Sampler(path).sample(16, 0).astype(float) - model.sample(16, 0, steps=1)) < 3

    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath = str(tmp_path / "optimized.onnx")
    onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    operators = Counter(node.op_type for node in onnx.load(options.optimized_model_filepath).graph.node)
    assert operators["QLinearSigmoid"] == 8
    assert operators["DepthToSpace"] == 1  # That of the last layer, which stays in fp32.
    assert classes or operators["DequantizeLinear"] == 3  # Twice in the MLP, and before the last layer.
