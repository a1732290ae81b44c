import re
from pathlib import Path

import numpy as np
import onnxruntime
import openpyxl
import pandas as pd
import pytest
import torch

from dsrf.data import load_data
from dsrf.errors import InputError
from dsrf.models.model import Model
from dsrf.models.networks import TableMlp
from dsrf.models.spaces.table import fit_table
from dsrf.models.spec import ModelSpec
from dsrf.pipeline.datasets import open_samples
from dsrf.schema.columns import DAY, Column
from dsrf_export import Sampler, export_onnx, write_table


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A DataFrame, a model that passes its noise through, and that model's export."""
    random = np.random.default_rng(0)
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(random.integers(0, 40, 60), "D")
    frame = pd.DataFrame(
        {
            "order_id": np.arange(60) + 2**54,
            "day": days.strftime("%Y%m%d").astype(int),
            "shipped": (days + pd.to_timedelta(random.integers(0, 30, 60), "h")).as_unit("us"),
            "note": random.choice(["=1+1", "gift", None], 60),
            "paid": random.lognormal(size=60).round(2),
        }
    )
    frame["items"] = random.integers(1, 30, 60)
    frame["total"] = (frame["paid"] * frame["items"]).round(2)
    data = load_data(frame)
    space = fit_table(data[:], data.schema, data.numbers().columns)
    model = Model(ModelSpec(TableMlp(8, 1, space.coder.groups), space)).eval()
    torch.nn.init.constant_(model.network.gain.bias, 0.25)
    return frame, model, export_onnx(model, tmp_path_factory.mktemp("table") / "generator.onnx").path


def test_the_export_gives_pytorchs_rows_with_the_types_of_the_source(made):
    frame, model, path = made
    samples = Sampler(path).frame(50, seed=3, batch_size=16)
    pd.testing.assert_frame_equal(samples, model.frame(50, seed=3))
    assert samples.dtypes.equals(frame.dtypes)
    assert samples["order_id"].tolist() == list(range(2**54 + 60, 2**54 + 110))
    assert (pd.to_datetime(samples["day"].astype(str), format="%Y%m%d") <= samples["shipped"]).all()
    product = (samples["paid"] * samples["items"]).round(2)
    assert samples["total"].equals(product.clip(frame["total"].min(), frame["total"].max()))
    expected = samples[["order_id", "day", "paid", "items", "total"]].to_numpy(np.float32)
    assert np.array_equal(Sampler(path).sample(50, seed=3), expected)
    assert np.array_equal(model.sample(50, seed=3), expected)


def test_the_manuals_lines_turn_the_outputs_into_rows(made, monkeypatch):
    frame, _, path = made
    monkeypatch.chdir(path.parent)
    page = (Path(__file__).parents[2] / "docs" / "tables.md").read_text()
    names = {}
    exec(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)[1], names)
    ids, days, shipped, notes, *amounts = zip(*names["rows"], strict=True)
    assert ids[1] == 2**54 + 61 and set(notes) == {"=1+1", "gift", None}
    assert frame["shipped"].min() <= min(shipped) < max(shipped) <= frame["shipped"].max()
    (numbers,) = onnxruntime.InferenceSession(path).run(["sample"], {"noise": names["noise"]})
    assert np.array_equal(numbers, np.float32([ids, [int(f"{day:%Y%m%d}") for day in days], *amounts]).T)


def test_a_date_beyond_the_training_range_has_its_number_in_the_output(made):
    rows = np.zeros((2, len(made[0].columns)))
    rows[:, 1] = np.array(["1999-12-31", "2031-03-01"], "datetime64[us]").astype(np.int64)
    numbers = made[1].spec.space.outputs(torch.from_numpy(rows))["sample"]
    assert np.array_equal(numbers[:, 1], np.float32([19991231, 20310301]))


def test_text_stays_text_in_a_workbook(made, tmp_path):
    _, model, _ = made
    write_table(model.row_batches(40), 40, tmp_path / "a.xlsx", model.spec.space.schema)
    sheet = openpyxl.load_workbook(tmp_path / "a.xlsx").active
    assert {cell.data_type for cell in sheet["D"] if cell.value == "=1+1"} == {"s"}
    assert sheet["A2"].value == str(2**54 + 60)
    with pytest.raises(InputError, match=r"\.parquet"):
        write_table(model.row_batches(4), 4, tmp_path / "a.npy", model.spec.space.schema)


def test_a_date_before_excels_calendar_is_written_as_text(tmp_path):
    days = np.array([["1850-03-01"], ["1950-03-01"]], "datetime64[us]").astype(np.float64)
    write_table([days], 2, tmp_path / "a.xlsx", [Column("born", "date", step=DAY, format="%Y-%m-%d")])
    _, early, late = openpyxl.load_workbook(tmp_path / "a.xlsx").active["A"]
    assert (early.value, late.value.year) == ("1850-03-01", 1950)


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_a_few_written_samples_are_read_in_the_models_terms(made, tmp_path, suffix):
    space, rows = made[1].spec.space, made[1].rows(range(5), seed=0)
    read = open_samples(write_table([rows], 5, tmp_path / f"a{suffix}", space.schema), space)
    assert np.array_equal(read[:][:, 1:], rows[:, 1:], equal_nan=True)


def test_text_that_a_sheet_cannot_hold_neither_breaks_it_nor_is_cut_short(tmp_path):
    write_table([np.zeros((1, 1))], 1, tmp_path / "a.xlsx", [Column("note", "category", levels=("a\uffff\0b",))])
    assert openpyxl.load_workbook(tmp_path / "a.xlsx").active["A2"].value == "a  b"
    with pytest.raises(InputError, match="32,767 characters"):
        write_table([np.zeros((1, 1))], 1, tmp_path / "b.xlsx", [Column("note", "category", levels=("a" * 40_000,))])
    assert not (tmp_path / "b.xlsx").exists()


def test_tensorrt_is_refused_since_it_would_round_the_cells(made):
    with pytest.raises(InputError, match=r"'table' in float64.*--device cuda"):
        Sampler(made[2], "tensorrt")
