import numpy as np
import torch

from dsrf.models.inputs import Input, class_input
from dsrf.models.model import Model
from dsrf.models.networks import GatedMlp
from dsrf.models.spaces import Array, Points
from dsrf.models.spec import ModelSpec
from dsrf_export import Sampler, export_onnx


def calibrated(theta, x, *others):
    inputs = (*others, Input("condition", Array.fit([x], "first")))
    model = Model(ModelSpec(GatedMlp(8, 2), Points((0.0, 0.0), (1.0, 1.0)), inputs=inputs)).eval()
    values = {"condition": x, "label": np.zeros(len(x), np.int64)}
    model.calibrate(lambda count: (torch.from_numpy(theta), model.spec.batch(values)))
    return model


def test_before_any_training_it_is_the_linear_gaussian_posterior():
    x, noise = np.random.default_rng(0).standard_normal((2, 4000, 2), np.float32)
    mixing, std = np.float32([[1, 0.5], [0, -2]]), np.float32([0.3, 1.5])
    rows = calibrated(3 + x @ mixing + std * noise, x).sample(4000, seed=0, steps=200, given=np.float32([[1, -1]]))
    np.testing.assert_allclose(rows.mean(axis=0), [4, 5.5], atol=0.1)
    np.testing.assert_allclose(rows.std(axis=0), std, rtol=0.06)


def test_outliers_do_not_squeeze_a_condition_and_the_export_agrees(tmp_path):
    theta, x = np.random.default_rng(0).standard_normal((2, 4000, 2), np.float32)
    x[:2] = [[1e4, 0], [-1e4, 0]]
    model = calibrated(theta, x, *class_input("ab"))
    seen = model.encode({"condition": x, "label": np.zeros(len(x), np.int64)})["given"][:, :2]
    np.testing.assert_allclose(seen, np.arcsinh(x), atol=0.08)
    with torch.no_grad():
        for weight in model.parameters():
            weight += 0.2 * torch.randn_like(weight)
    export_onnx(model, tmp_path / "model.onnx")
    wanted = model.sample(3, seed=0, label="b", given=x[:4])
    np.testing.assert_allclose(Sampler(tmp_path / "model.onnx").sample(3, 0, "b", given=x[:4]), wanted, atol=1e-3)
