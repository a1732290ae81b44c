import json

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

from dsrf.errors import InputError
from dsrf.models.inputs import Input
from dsrf.models.spaces import Array, Columns
from dsrf.schema.columns import Column
from dsrf_export import Sampler, export_onnx, read_metadata
from dsrf_export.graph.guarding import guard_inputs

RANDOM = np.random.default_rng(0)
GIVEN = {
    "view": RANDOM.integers(256, size=(3, 12, 12, 3), dtype=np.uint8),
    "state": RANDOM.uniform(-1, 1, (3, 2)).astype(np.float32),
    "linear": RANDOM.integers(3, 10, (3, 5), dtype=np.int32),
    "context": RANDOM.random((3, 4)) < 0.5,
}
LABEL = np.array([2, 0, 1])


def renamed(values, name):
    """The model "named x" calls its vector `x`."""
    return {"x" if (name, key) == ("named x", "state") else key: rows for key, rows in values.items()}


@pytest.mark.parametrize(
    ("name", "steps", "precision", "tolerance"),
    [
        ("inputs", 1, "fp32", 1e-4),
        ("inputs", 3, "fp32", 1e-4),
        ("inputs", 1, "fp16", 0.01),
        ("inputs", 3, "int8", 0.1),
        ("named x", 1, "fp32", 1e-4),
        ("named x", 3, "fp32", 1e-4),
        ("named x", 3, "fp16", 0.01),
        ("named x", 1, "int8", 0.1),
    ],
)
def test_each_input_keeps_its_name_order_and_dtype(models, exported, name, steps, precision, tolerance):
    model, values = models[name], renamed({"label": LABEL, **GIVEN}, name)
    session = onnxruntime.InferenceSession(exported(name, steps=steps, precision=precision).path)
    dtypes = ["float", "int64", "uint8", "float", "int32", "bool"]
    assert [(one.name, one.type) for one in session.get_inputs()] == [
        (key, f"tensor({dtype})") for key, dtype in zip(["noise", *values], dtypes, strict=True)
    ]
    x = noise = model.noise(0, range(3))
    for step in range(steps):
        x = x + model(torch.full((3,), step / steps), x, model.encode(values)) / steps
    np.testing.assert_allclose(session.run(["sample"], {"noise": noise.numpy(), **values})[0], x, atol=tolerance)


def test_a_velocity_export_takes_the_inputs_after_the_time_and_the_state(models, exported):
    model, values = models["inputs"], {"label": LABEL, **GIVEN}
    session = onnxruntime.InferenceSession(exported("inputs", velocity=True).path)
    assert [one.name for one in session.get_inputs()] == ["t", "x", *values]
    t, x = torch.tensor([0.1, 0.5, 0.9]), model.noise(0, range(3))
    (velocity,) = session.run(["velocity"], {"t": t.numpy(), "x": x.numpy(), **values})
    np.testing.assert_allclose(velocity, model(t, x, model.encode(values)), atol=1e-4)


def test_a_velocity_export_refuses_an_input_named_as_its_state(models, tmp_path):
    with pytest.raises(InputError, match="needs the name 'x'"):
        export_onnx(models["named x"], tmp_path / "velocity.onnx", velocity=True)


def test_the_encoder_lies_outside_the_loop(exported):
    graph = onnx.load(exported("inputs", steps=3, precision="fp32").path).graph
    (body,) = (node.attribute[0].g for node in graph.node if node.op_type == "Loop")
    assert {"Conv", "Gather"} <= {node.op_type for node in graph.node}  # The picture's and the tokens'.
    assert not {"Conv", "Gather"} & {node.op_type for node in body.node}
    assert not {"label", *GIVEN} & {name for node in body.node for name in node.input}


@pytest.mark.parametrize(("name", "version"), [("points", 1), ("classes", 1), ("condition", 1), ("inputs", 2)])
def test_only_several_inputs_need_a_newer_reader(exported, name, version):
    (entry,) = onnx.load(exported(name, steps=1).path).metadata_props
    assert json.loads(entry.value)["version"] == version


@pytest.mark.parametrize("options", [{"steps": 1, "precision": "fp32"}, {"steps": 3, "precision": "int8"}])
def test_the_file_alone_refuses_a_label_out_of_range_and_passes_a_nan_on(exported, options):
    session = onnxruntime.InferenceSession(exported("inputs", **options).path)
    feeds = {"noise": np.zeros((3, 3), np.float32), "label": LABEL, **GIVEN}
    for label in (-1, -2, 3):  # This model never learned "any class".
        with pytest.raises(Exception, match="The label must be from 0 to 2"):
            session.run(None, feeds | {"label": np.array([0, label, 1])})
    (sound,) = session.run(None, feeds)
    (rows,) = session.run(None, feeds | {"state": np.float32([[0, np.nan], GIVEN["state"][1], [-np.inf, 0]])})
    assert np.isnan(rows[::2]).all() and np.array_equal(rows[1], sound[1])


COLUMNS = Columns.fit(np.array([[0.0, 0], [5, 1]]), [Column("x", "real"), Column("c", "category", levels=("a", "b"))])


@pytest.mark.parametrize(
    ("codec", "sound", "wrong"),
    [
        (Array.unscaled((2,)), [1, 7], [[np.nan, 0], [0, np.inf]]),
        (COLUMNS, [np.nan, 1], [[np.inf, 0], [0, -1], [0, 2]]),
    ],
)
def test_a_wrong_condition_fails_the_call_where_the_output_cannot_hold_a_nan(codec, sound, wrong):
    graph = onnx.parser.parse_graph("g (float[n, 2] condition, uint8[n, 3] x) => (uint8[n, 3] y) { y = Identity(x) }")
    guard_inputs(graph, [Input("condition", codec).schema()])
    file = onnx.helper.make_model(graph, ir_version=8, opset_imports=[onnx.helper.make_opsetid("", 18)])
    session, x = onnxruntime.InferenceSession(file.SerializeToString()), np.uint8([[1, 2, 3], [4, 5, 6]])
    assert np.array_equal(session.run(None, {"condition": np.float32([sound, sound]), "x": x})[0], x)
    for row in wrong:
        with pytest.raises(Exception, match="The input condition holds"):
            session.run(None, {"condition": np.float32([sound, row]), "x": x})


def test_the_metadata_gives_no_range_for_an_array_that_met_no_data(exported):
    about = read_metadata(exported("condition", steps=1).path)
    assert (about.space["low"], about.space["high"], about.condition["low"]) == (None, None, [-1, -1])


@pytest.fixture(scope="module")
def sampler(exported):
    return Sampler(exported("inputs", steps=1).path)


@pytest.mark.parametrize(
    ("request_", "changes"),
    [
        ({"given": GIVEN | {"label": LABEL}}, {"label": LABEL.repeat(2)}),
        ({"given": GIVEN | {"label": ["c", "a", "b"]}}, {"label": LABEL.repeat(2)}),
        ({"given": GIVEN}, {"label": [0, 1, 2, 0, 1, 2]}),
        ({"given": GIVEN | {"state": [0.5, 1]}, "label": "b"}, {"label": [1] * 6, "state": [[0.5, 1]] * 6}),
    ],
    ids=["numbered classes", "named classes", "classes in turn", "one value for all"],
)
def test_a_sampler_and_a_model_draw_count_rows_for_each_condition(models, sampler, request_, changes):
    model, values = models["inputs"], {name: rows.repeat(2, axis=0) for name, rows in GIVEN.items()} | changes
    noise = model.noise(4, range(6))
    expected = noise + model(torch.zeros(6), noise, model.encode(values))
    np.testing.assert_allclose(model.sample(2, seed=4, **request_), expected, atol=1e-5)
    np.testing.assert_allclose(sampler.sample(2, seed=4, batch_size=5, **request_), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({}, r"needs a condition.*view, uint8 images of shape \(12, 12, 3\); state, numbers"),
        ({"given": GIVEN["view"]}, "lack 'view'. Give a dict"),
        ({"given": {"view": GIVEN["view"]}}, "lack 'state'"),
        ({"given": GIVEN | {"state": GIVEN["state"][:2]}}, "differ in length: view has 3, state has 2"),
        ({"given": GIVEN | {"label": [0, 1]}}, "differ in length.*label has 2"),
        ({"given": GIVEN | {"state": np.zeros((3, 5))}}, r"for 'state' are float64 of shape \(3, 5\)"),
        ({"given": GIVEN | {"state": np.zeros((0, 2))}}, "no conditions"),
        ({"given": GIVEN | {"state": [[0, 0], [0, np.nan], [0, 0]]}}, "Condition 1 for 'state'.*NaN"),
        ({"given": GIVEN | {"view": GIVEN["view"] / 255}}, "for 'view' are float64.*takes uint8 images"),
        ({"given": GIVEN | {"linear": GIVEN["linear"] + 0.5}}, "for 'linear'.*no int32"),
        ({"given": GIVEN | {"context": 2 * GIVEN["context"]}}, "for 'context'.*no bool"),
        ({"given": GIVEN | {"label": ["a", "b", "z"]}}, "no class 'z'"),
        ({"given": GIVEN | {"label": LABEL}, "label": 0}, "given twice"),
    ],
)
def test_a_sampler_and_a_model_refuse_wrong_inputs_alike(models, sampler, request_, message):
    for source in (models["inputs"], sampler):
        with pytest.raises(InputError, match=message):
            source.batches(1, **request_)
