"""Currencies, units, ids and lists of numbers."""

import sys
import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from dsrf import InputError, load_data
from dsrf.data.tabular.numbers import is_number, to_number
from dsrf.schema.columns.frames import to_pandas

AMOUNTS = np.random.default_rng(0).uniform(1, 5000, 30).round(2)
SCATTERED = np.random.default_rng(0).integers(1000, 900_000, 40)


@pytest.mark.parametrize("form", ["₹{:,.2f}", "R$ {:.2f}", "USD {:.2f}", "CHF{:.2f}", "{:.2f} zł", "Rs. {:.2f}"])
def test_money_is_a_number_with_and_without_types(column, saved, messages, form):
    cells = list(map(form.format, AMOUNTS))
    assert np.array_equal(column(cells)[:][:, 1], AMOUNTS)
    alone = saved("\n".join(["price", *(f'"{cell}"' if "," in cell else cell for cell in cells)]))
    assert np.array_equal(load_data(alone)[:][:, 0], np.float32(AMOUNTS))
    assert not messages


@pytest.mark.parametrize(
    ("cell", "decimal", "value"),
    [
        ("R$ 1.234,56", "comma", 1234.56),
        ("1 234,50 kr.", "comma", 1234.5),
        ("-US$5", "point", -5),
        ("(₩1,200)", "point", -1200),
        ("EUR -3.5", "point", -3.5),
        ("-EUR 3.5", "point", -3.5),
        ("$5.25 CAD", "point", 5.25),
        ("1200円", "point", 1200),
        ("R12.50", "point", 12.5),
    ],
)
def test_a_currency_may_stand_anywhere(cell, decimal, value):
    assert to_number(cell, decimal) == value


def test_every_currency_sign_of_unicode_is_known_and_codes_are_not_money():
    signs = [sign for sign in map(chr, range(sys.maxunicode + 1)) if unicodedata.category(sign) == "Sc"]
    assert [sign for sign in signs if to_number(f"{sign}12.5", "point") != 12.5] == []
    assert not any(map(is_number, ["CAD1001", "SKU 12", "R12", "USD", "12 kg", "SMALL 5", "A5"]))


def test_a_code_that_may_be_no_currency_gets_a_line(column, messages):
    assert column(["RON 95", "RON 98"])[:][:, 1].tolist() == [95, 98]
    assert "data.types.it=category" in messages[0]


@pytest.mark.parametrize("cells", [["$5.50", "¥800"], ["USD 5.50", "EUR 800"], ["5.5%", "£800"], ["$5.50", "A$800"]])
def test_two_currencies_are_refused_with_a_remedy_that_works(column, saved, cells):
    with pytest.raises(InputError, match=r"'it' mixes .*data\.types\.it=real"):
        column(cells)
    assert column(cells, types={"it": "real"})[:][1, 1] == 800
    with pytest.raises(InputError, match="'it' mixes"):
        load_data(saved("\n".join(["it", *cells])))


def test_a_sign_in_place_of_the_decimal_mark_is_refused(column):
    with pytest.raises(InputError, match="between digits"):
        column(["1€50", "12€"])


def test_one_currency_may_have_two_spellings_or_none(column, messages):
    assert column(["€5.50", "EUR 6", "7"])[:][:, 1].tolist() == [5.5, 6, 7]
    assert column(["5%", "0", "50%"])[:][:, 1].tolist() == [0.05, 0, 0.5]
    assert not messages


@pytest.mark.parametrize(
    ("cells", "values"),
    [(["72%", "61", "7%"], [0.72, 0.61, 0.07]), (["72%", "0.61"], [0.72, 0.61]), (["0.5%", "0.7"], [0.005, 0.007])],
)
def test_a_number_among_percentages_is_read_on_their_scale(column, messages, cells, values):
    assert column(cells)[:][:, 1].tolist() == values
    assert "percent sign" in messages[0]
    assert column(cells, types={"it": "real"})[:][1, 1] == float(cells[1])


def test_two_units_are_named(column, messages):
    assert column([f"{at} {'kg' if at % 3 else 'lb'}" for at in range(30)]).columns == ("x",)
    assert "mixes the units lb and kg" in messages[0]
    assert column(["12 kg", "3.5 kg"], types={"it": "real"})[:][:, 1].tolist() == [12, 3.5]


@pytest.mark.parametrize(
    ("name", "cells", "kind", "advice"),
    [
        ("reynolds_number", SCATTERED, "whole", "=id"),
        ("copyNumber", np.sort(SCATTERED), "whole", "=id"),
        ("atomic_number", range(1, 41), "id", "=whole"),
        ("customer_id", np.repeat(SCATTERED, 3), "whole", "=id"),
        ("invoice_number", SCATTERED, "id", None),
        ("userid", SCATTERED, "id", None),
        ("Order #", SCATTERED, "id", None),
        ("lipid", SCATTERED, "whole", None),
    ],
)
def test_an_id_is_told_from_a_measurement_and_a_guess_gets_a_line(column, messages, name, cells, kind, advice):
    assert column(cells, name).schema[1].type == kind
    assert [f"data.types.{name}{advice}" in text for text in messages] == [True] * bool(advice)


@pytest.mark.parametrize(
    ("dtype", "last", "wider"),
    [
        ("int16", 2**15 - 9, "int64"),
        ("uint8", 250, "int64"),
        ("Int32", 2**31 - 9, "Int64"),
        ("float32", 2**24, "int64"),
    ],
)
def test_ids_that_outgrow_their_type_get_a_wider_one(dtype, last, wider):
    frame = pd.DataFrame({"item_id": pd.array(range(last - 29, last + 1), dtype), "mass": AMOUNTS})
    data = load_data(frame)
    pd.testing.assert_frame_equal(data.to_pandas(), frame)
    fresh = to_pandas(np.stack([np.arange(30.0), AMOUNTS], axis=1), data.schema)["item_id"]
    assert (fresh.tolist(), fresh.dtype) == (list(range(last + 1, last + 31)), wider)


def test_lists_of_one_length_become_columns(tmp_path, messages):
    actions = np.float32(AMOUNTS).reshape(10, 3)
    table = {
        "action": [*actions[:9].tolist(), None],
        "pose": pa.array(np.arange(20.5, 40).reshape(10, 1, 2).tolist(), pa.list_(pa.list_(pa.float64(), 2))),
        "ragged": [[1.5] * at for at in range(10)],
        "reward": AMOUNTS[:10],
    }
    parquet.write_table(pa.table(table), path := tmp_path / "steps.parquet", row_group_size=4)
    data = load_data(path, typed=True, given="pose")
    assert data.columns == ("action[0]", "action[1]", "action[2]", "pose[0][0]", "pose[0][1]", "reward")
    assert np.array_equal(data[:][:9, :3], actions[:9]) and np.isnan(data[9][:3]).all()
    assert data.conditions["condition"][2].tolist() == [24.5, 25.5]
    assert "'ragged'" in messages[0] and "one length" in messages[0]
    assert load_data(path, columns="4,action").columns == ("reward", *data.columns[:3])
    assert load_data(path, typed=True, types={"action": "ignore"}).columns == data.columns[3:]
    assert load_data(path, typed=True, edition=1).columns == ("reward",)


def test_a_run_of_an_earlier_release_keeps_its_reading(column):
    assert column([f"₹{amount}" for amount in AMOUNTS], edition=1).columns == ("x",)
    assert column(["₹5", "\uffe56", "7", "8", "9"] * 2, edition=1).schema[1].type == "category"
    assert column(["72%", "61"], edition=1)[:][:, 1].tolist() == [0.72, 61]
    assert column(["$5", "¥800"], edition=1)[:][:, 1].tolist() == [5, 800]
    assert column(SCATTERED, "reynolds_number", edition=1).schema[1].type == "id"
