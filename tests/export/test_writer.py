import copy
import dataclasses
import logging
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

from dsrf.errors import DsrfError, InputError
from dsrf.models.files import save_model
from dsrf.models.model import Model
from dsrf.models.networks import External
from dsrf.models.spaces import Points
from dsrf.models.spec import ModelSpec
from dsrf_export import Sampler, export_onnx, exporter, parts, read_metadata


def run(path, **feeds):
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    return session.run(None, {name: tensor.numpy() for name, tensor in feeds.items()})[0]


def classes_in_turn(model, batch):
    return {"label": torch.arange(batch) % len(model.spec.classes)} if model.spec.classes else {}


def with_spec(model, **changes):
    return Model(dataclasses.replace(model.spec, **changes), model.network)


def imported(forward, **settings):
    class Network(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.tensor([[0.3, -1.0], [0.5, 0.2]]))

        def forward(self, t, x):
            return forward(t, x @ self.weight)

    network = External(**settings)
    return Model(ModelSpec(network, Points(mean=(0.0, 0.0), scale=(1.0, 1.0))), network.adapt(Network()))


@pytest.mark.parametrize("batch", [1, 7])
@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize("name", ["points", "classes", "unet"])
def test_onnx_matches_pytorch(models, exported, name, steps, batch):
    model = models[name]
    noise, values = model.noise(5, range(batch)), classes_in_turn(model, batch)
    expected = model.generator(steps)(noise, values).numpy()
    sample = run(exported(name, steps=steps).path, noise=noise, **values)
    assert (sample.dtype, sample.shape) == (expected.dtype, expected.shape)
    if name == "points":
        np.testing.assert_allclose(sample, expected, atol=2e-4)
    else:
        assert np.abs(sample.astype(int) - expected).max() <= 1
        assert (sample != expected).mean() < 0.01


@pytest.mark.parametrize("batch", [1, 7])
@pytest.mark.parametrize("name", ["points", "classes", "unet"])
def test_a_velocity_export_takes_a_time_for_each_row(models, exported, name, batch):
    model = models[name]
    t, x, values = torch.linspace(0.2, 1, batch), model.noise(5, range(batch)), classes_in_turn(model, batch)
    velocity = run(exported(name, velocity=True).path, t=t, x=x, **values)
    np.testing.assert_allclose(velocity, model(t, x, values.get("label")), atol=1e-4)


@pytest.mark.parametrize("options", [{"steps": 1}, {"steps": 3}, {"velocity": True}])
def test_the_file_is_valid_standard_and_old_enough(exported, options):
    path = exported("unet", **options).path
    onnx.checker.check_model(path, full_check=True)
    file = onnx.load(path, load_external_data=False)
    assert [(opset.domain, opset.version) for opset in file.opset_import] == [("", 18)]
    assert file.ir_version == 8
    assert {value.type.tensor_type.shape.dim[0].dim_param for value in [*file.graph.input, *file.graph.output]} == {
        "batch"
    }
    assert {other.suffix for other in path.parent.iterdir()} == {".onnx"}


def test_size_is_level_as_steps_grow(exported):
    assert exported("points", steps=200).size - exported("points", steps=3).size < 10


def test_one_step_folds_the_time_embedding_away(exported):
    def operators(**options):
        return {node.op_type for node in onnx.load(exported("unet", **options).path).graph.node}

    assert {"Sin", "Gemm"} <= operators(velocity=True)
    assert not {"Sin", "Gemm", "Expand"} & operators(steps=1)


def test_a_normalisations_scale_and_shift_become_one_node(exported):
    graph = onnx.load(exported("unet", steps=1).path).graph
    depthwise = [node for node in graph.node if any(a.name == "group" and a.i > 1 for a in node.attribute)]
    assert len(depthwise) == sum(node.op_type == "InstanceNormalization" for node in graph.node) > 0


def test_an_imported_network_gets_its_own_time_in_the_shape_of_the_batch(tmp_path, capfd, caplog):
    def forward(t, h):
        return h * torch.stack([t, h[:, 0]], dim=1) + t.sum() / t.shape[0]  # Neither use of t would broadcast.

    model = imported(forward, time_scale=2.0, noise_at=1).train()
    with caplog.at_level(logging.WARNING):
        path = export_onnx(model, tmp_path / "imported.onnx").path
    noise = model.noise(0, range(5))
    np.testing.assert_allclose(run(path, noise=noise), model.generator(1)(noise, {}).detach(), atol=1e-5)
    assert model.training, "the caller's model keeps its mode"
    assert (*capfd.readouterr(), caplog.text) == ("", "", ""), "an export prints nothing"


def test_a_network_that_branches_on_values_is_refused_quietly(tmp_path, capfd):
    with pytest.raises(InputError, match="must not branch"):
        export_onnx(imported(lambda t, h: h if h.sum() > 0 else -h), tmp_path / "branch.onnx")
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


def test_a_graph_that_differs_from_pytorch_leaves_the_old_file(models, exported, tmp_path, monkeypatch):
    path = tmp_path / "model.onnx"
    path.write_bytes(old := exported("points", steps=1).path.read_bytes())
    build = parts.sampler_graph
    monkeypatch.setattr(
        parts, "sampler_graph", lambda encoder, network, steps, *rest: build(encoder, network, steps + 1, *rest)
    )
    with pytest.raises(DsrfError, match="differs from PyTorch"):
        export_onnx(models["points"], path, steps=2, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == old


def test_nan_weights_are_refused_though_uint8_would_hide_them(models, tmp_path):
    model = copy.deepcopy(models["classes"])
    model.network.last.bias[0] = torch.nan
    with pytest.raises(InputError, match="NaN"):
        export_onnx(model, tmp_path / "nan.onnx")


def test_the_metadata_describes_the_model_file(models, tmp_path):
    model = copy.deepcopy(models["points"])
    save_model(model, tmp_path / "model.safetensors")
    metadata = read_metadata(export_onnx(tmp_path / "model.safetensors", tmp_path / "model.onnx", steps=2).path)
    assert (metadata.steps, metadata.precision, metadata.shape) == (2, "fp32", (3,))
    assert metadata.columns == ("mass", "höhe", "constant")
    assert (metadata.source["name"], metadata.source["variance"]) == ("mixture", 0.3)
    assert metadata.lineage == ({"stage": "train", "iters": 10},)
    assert metadata.model_sha256 == model.sha256


@pytest.mark.parametrize("options", [{"steps": 1}, {"steps": 2, "precision": "int8"}, {"velocity": True}])
def test_the_file_holds_no_local_path(models, tmp_path, options):
    record = {"stage": "import", "files": [str(tmp_path / "private" / "a.pt"), r"C:\private\b.pt"], "rate": "1/2"}
    path = export_onnx(with_spec(models["points"], lineage=(record,)), tmp_path / "model.onnx", **options).path
    assert read_metadata(path).lineage == ({"stage": "import", "files": ["a.pt", "b.pt"], "rate": "1/2"},)
    for text in ("private", sys.prefix, str(Path(exporter.__file__).parents[2]), '.py"', "stack_trace"):
        assert text.encode() not in path.read_bytes()


def test_the_same_export_again_is_not_traced_or_written(models, tmp_path, monkeypatch):
    first = export_onnx(models["points"], tmp_path / "model.onnx", precision="fp16")
    inode = first.path.stat().st_ino
    monkeypatch.delattr(parts, "trace_velocity")
    assert export_onnx(models["points"], first.path, 1, precision="fp16") == dataclasses.replace(first, reused=True)
    assert first.path.stat().st_ino == inode


def test_the_same_export_with_altered_weights_is_written_again(models, exported, tmp_path):
    sound = exported("points", steps=1).path.read_bytes()
    bias = models["points"].network.last.bias.numpy()
    path = tmp_path / "model.onnx"
    path.write_bytes(sound.replace(bias.tobytes(), (bias + 1).tobytes()))
    assert not export_onnx(models["points"], path).reused
    assert path.read_bytes() == sound


@pytest.mark.parametrize(
    ("name", "options", "change"),
    [
        ("classes", {}, "model: "),
        ("points", {"steps": 2}, "steps: 1"),
        ("points", {"velocity": True}, "velocity"),
        ("points", {"precision": "fp16"}, "precision: .?fp32"),
    ],
)
def test_another_export_is_replaced_only_when_asked(models, exported, tmp_path, name, options, change):
    path = tmp_path / "model.onnx"
    path.write_bytes(old := exported("points", steps=1).path.read_bytes())
    with pytest.raises(InputError, match=f"(?s){change}.*--overwrite"):
        export_onnx(models[name], path, **options)
    assert path.read_bytes() == old
    export_onnx(models[name], path, overwrite=True, **options)
    assert path.read_bytes() != old


def test_a_foreign_file_is_replaced_only_when_asked(models, tmp_path):
    path = tmp_path / "model.onnx"
    path.write_text("notes")
    with pytest.raises(InputError, match="--overwrite"):
        export_onnx(models["points"], path)
    assert path.read_text() == "notes"
    assert export_onnx(models["points"], path, overwrite=True).size > 1000


def test_a_distilled_model_exports_at_its_own_step_count_only(models, tmp_path):
    model = with_spec(models["points"], distilled_steps=2)
    for options in ({"steps": 1}, {"velocity": True}):
        with pytest.raises(InputError, match="distilled to 2"):
            export_onnx(model, tmp_path / "model.onnx", **options)
    sampler = Sampler(export_onnx(model, tmp_path / "model.onnx").path, threads=1)
    np.testing.assert_allclose(sampler.sample(5), models["points"].sample(5, steps=2), atol=2e-4)


@pytest.mark.parametrize(
    ("out", "options", "message"),
    [
        ("model.onnx", {"steps": 0}, "at least 1"),
        ("model.onnx", {"steps": 2, "velocity": True}, "no Euler steps"),
        ("model.onnx", {"precision": "bf16"}, "fp32, fp16, int8"),
        ("model.safetensors", {}, r"ends in \.onnx"),
        ("file/model.onnx", {}, "Cannot write"),
    ],
)
def test_bad_requests_are_refused_before_tracing(models, tmp_path, monkeypatch, out, options, message):
    (tmp_path / "file").touch()
    monkeypatch.delattr(parts, "trace_velocity")
    with pytest.raises(InputError, match=message):
        export_onnx(models["points"], tmp_path / out, **options)
