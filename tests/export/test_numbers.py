"""Counts stay whole and offsets keep their digits, in PyTorch and in the export."""

import numpy as np
import onnxruntime
import pytest
import torch

from dsrf import load_data
from dsrf.kinds import KINDS, fit_condition
from dsrf.models.inputs import Input
from dsrf.models.model import Model
from dsrf.models.networks import Mlp
from dsrf.models.spec import ModelSpec
from dsrf.settings import from_record, to_record
from dsrf_export import export_onnx

RANDOM = np.random.default_rng(0)
TIME = 1_700_000_000


@pytest.mark.parametrize("shape", [(200, 3), (200, 9, 3)], ids=["points", "sequences"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_only_channels_of_whole_numbers_are_rounded_into_their_range(tmp_path, shape, dtype):
    channels = [RANDOM.poisson(0.7, shape[:-1]), RANDOM.normal(size=shape[:-1]), RANDOM.integers(-3, 4, shape[:-1])]
    np.save(tmp_path / "x.npy", rows := np.stack(channels, axis=-1).astype(dtype))
    data = load_data(tmp_path / "x.npy", typed=True)
    space = KINDS[data.kind].fit(data)
    assert from_record(type(space), to_record(space)) == space
    states = 3 * torch.randn(500, *space.shape, generator=torch.Generator().manual_seed(0))
    made = space.decode(states).numpy()
    flat = rows.reshape(-1, 3)
    plain = states.movedim(1, -1).numpy() * flat.std(axis=0, dtype="f8") + flat.mean(axis=0, dtype="f8")
    expected = np.where([True, False, True], plain.round().clip(flat.min(axis=0), flat.max(axis=0)), plain)
    assert made.dtype == np.float32 and not np.signbit(made[..., 0]).any()
    np.testing.assert_allclose(made, expected, atol=1e-5)


def test_an_export_keeps_counts_whole_and_the_digits_of_times_as_data_and_as_a_condition(tmp_path):
    rows = np.stack([TIME + RANDOM.uniform(0, 60, 200), RANDOM.poisson(0.7, 200)], axis=1)
    np.savez(tmp_path / "x.npz", x=rows, start=rows[:, 0] - 5)
    data = load_data(tmp_path / "x.npz", array="x", given="start", typed=True)
    codec = fit_condition(data.conditions["condition"])
    starts = data.conditions["condition"][:]
    standard = (starts - starts.mean()) / starts.std()
    np.testing.assert_allclose(codec.encode(torch.from_numpy(starts)), standard, atol=1e-5)

    torch.manual_seed(0)
    model = Model(ModelSpec(Mlp(8, 1), KINDS["points"].fit(data), inputs=(Input("condition", codec),))).eval()
    export_onnx(model, tmp_path / "x.onnx")
    feeds = {"noise": model.noise(0, range(200)).numpy(), "condition": starts}
    (made,) = onnxruntime.InferenceSession(tmp_path / "x.onnx", providers=["CPUExecutionProvider"]).run(None, feeds)
    np.testing.assert_allclose(made, model.sample(1, given=starts), rtol=0, atol=1e-3)
    assert len(np.unique(made[:, 0])) == 200 and abs(made[:, 0] - TIME - 30).max() < 100
    assert set(made[:, 1]) <= set(rows[:, 1]) and made[:, 1].min() == 0
