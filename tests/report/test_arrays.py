from contextlib import nullcontext

import numpy as np
import pytest
from matplotlib.figure import Figure

from dsrf.data import Dataset
from dsrf.models.inputs import Input, class_input
from dsrf.models.networks import Mlp
from dsrf.models.spaces import Array
from dsrf.models.spec import ModelSpec
from dsrf.pipeline import reporting
from dsrf.pipeline.datasets import Split
from dsrf.pipeline.evaluator import Evaluator
from dsrf.planning.config import Config
from dsrf.report.arrays import array_samples
from dsrf.report.panels import Sheet

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("sides", [(30,), (6, 6)], ids=["curves", "heat maps"])
def test_each_of_seven_channels_is_drawn_in_its_own_units(monkeypatch, sides):
    axes = Figure().add_subplot()
    monkeypatch.setattr(Sheet, "panel", lambda *_: nullcontext(axes))
    rows = RANDOM.random((8, *sides, 7)) + 100 * np.arange(7)
    array_samples({"samples": rows}, "last", False)
    assert len(axes.child_axes) == 7
    for channel, band in enumerate(axes.child_axes):
        drawn = band.images[0].get_array()[:6, :6] if band.images else band.lines[0].get_ydata()
        np.testing.assert_array_equal(drawn, rows[0, ..., channel])
        scale = band.child_axes[0] if band.images else band
        assert scale.get_ylim() == pytest.approx((100 * channel, 100 * channel + 1), abs=0.15)


@pytest.mark.parametrize("name", ["condition", "label"])
def test_real_rows_have_the_inputs_of_the_samples_beside_them(monkeypatch, name):
    values = RANDOM.permutation(30) % (3 if name == "label" else 30)
    rows = np.tile(values[:, None, None], (1, 1, 5)).astype(np.float32)
    given = {name: Dataset.from_array(rows[:, 0, :1])} if name == "condition" else {}
    labels = {} if given else {"labels": values, "classes": tuple("abc")}
    data = Dataset(rows, "rows", channels="first", conditions=given, _kind="array", **labels)
    inputs = (Input(name, Array.unscaled((1,))),) if given else class_input("abc")
    spec = ModelSpec(Mlp(), Array.unscaled((1, 5)), inputs=inputs)
    monkeypatch.setattr(reporting, "read_spec", lambda path: (spec, ""))
    evaluator = Evaluator(None, Config(), Split(data, None), spec=spec)
    fed = (evaluator.feed(spec) or spec.dummy_values)(range(12))[name]
    np.testing.assert_array_equal(reporting._real_rows(evaluator, None, 12)[:, 0, 0], fed.ravel())
