import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from dsrf.data import load_data
from dsrf.data.condition_files import read_conditions
from dsrf.errors import InputError
from dsrf.kinds import fit_condition
from dsrf.models.inputs import Input
from dsrf.schema.columns.spelling import spell
from dsrf.schema.conditions import checked_condition


def spelled(dataset):
    return {column.name: spell(cells, column) for column, cells in zip(dataset.schema, dataset[:].T, strict=True)}


@pytest.mark.parametrize(
    ("kind", "cells"),
    [
        ("real", ["1.50", "", "-0.07"]),
        ("real", ["0.1", "0.12345678901234567", "1e-30"]),
        ("whole", ["3", "", "-12"]),
        ("whole", ["9007199254740993", "9007199254740995", ""]),
        ("whole", ["20241301", "20240101"]),
        ("whole", [f"{at % 25} kg" for at in range(30)]),
        ("category", ["00501", "94103", "00501"]),
        ("category", ["None", "-", "None", "", "-"]),
        ("category", ["2", "3+", "3+", "1", "2"]),
        ("flag", ["Yes", "No", ""]),
        ("flag", ["TRUE", "FALSE"]),
        ("flag", ["1", "0"]),
        ("date", ["20240101", "20240229", ""]),
        ("date", ["31.01.2024", "01.02.2024"]),
        ("date", ["1/31/24", "12/1/99"]),
        ("date", ["05-Mar-1931", "28-Feb-2024"]),
        ("date", ["March 5, 2024", "May 31, 9999"]),
        ("datetime", ["2024-01-01T00:00:00.250Z", "1969-12-31T23:59:59.999Z"]),
        ("datetime", ["1/31/2024 12:05 AM", "2/1/2024 1:30 PM"]),
        ("datetime", ["2024-01-01 08:00:00+05:30", "2024-01-02 23:00:01+05:30"]),
        ("time", ["08:15", "23:59"]),
    ],
)
def test_a_column_gets_its_type_and_gives_back_its_spelling(column, kind, cells):
    dataset = column(cells)
    assert dataset.schema[1].type == kind
    assert spelled(dataset)["it"] == [
        repr(float(cell)) if len(cell) == 19 and kind == "real" else cell for cell in cells
    ]


def test_times_are_those_that_python_reads(column):
    texts = ["2024-02-29 13:14:15+01:00", "2024-07-01 00:30:00+02:00", "1950-01-01 00:00:00+01:00"]
    seconds = np.array([datetime.datetime.fromisoformat(text).timestamp() for text in texts])
    assert np.array_equal(column(texts)[:][:, 1], (seconds + 3600) * 1e6)


def test_a_date_that_reads_two_ways_names_the_setting_and_no_date_is_made_up(column, messages):
    cells = ["01/02/2024", "03/04/2024"] * 2
    assert column(cells).schema[1].type == "category"
    assert "--set data.day_first=true" in messages[-1]
    for day_first, expected in ((True, "2024-02-01"), (False, "2024-01-02")):
        assert column(cells, day_first=day_first).to_pandas()["it"][0] == pd.Timestamp(expected)


def test_a_day_code_is_a_date_though_pandas_wrote_it_as_a_float(column):
    assert spelled(column(["20240131.0", "", "20240201.0"]))["it"] == ["20240131", "", "20240201"]


def test_gaps_have_many_spellings(column, messages):
    assert spelled(column(["a", "?", "NA", "", "a"]))["it"] == ["a", "", "", "", "a"]
    cells = column([*range(100, 130), "unknown", "unknown"])[:][:, 1]
    assert np.flatnonzero(np.isnan(cells)).tolist() == [30, 31]
    assert "'unknown'" in messages[-1]


def test_a_slip_among_numbers_is_refused_with_a_remedy_that_works(column):
    with pytest.raises(InputError, match=r"Line 4 .*'1o'.*data\.types\.2=real"):
        column(["1", "2", "1o", "4"])
    assert spelled(column(["1", "2", "1o", "4"], types={"2": "real"}))["it"] == ["1.0", "2.0", "", "4.0"]


def test_ids_and_free_text_are_left_out_by_name_or_numbered_afresh(column, messages):
    assert column([f"note {at}" for at in range(30)]).columns == ("x",)
    assert "column 'it'" in messages[-1]
    made = column([f"{7 * at:05}" for at in range(30)], name="customerId").schema[1]
    assert (made.type, spell(np.arange(2.0), made)) == ("id", ["00204", "00205"])


@pytest.mark.parametrize(("name", "kind"), [("userid", "id"), ("day", "whole")])
def test_rising_numbers_are_an_id_only_under_a_fitting_name(column, name, kind):
    assert column(range(1, 31), name=name).schema[1].type == kind


def test_a_level_typed_in_several_ways_is_one_level(column, messages):
    cells = ["New York"] * 9 + ["NEW YORK", "New\u00a0York", "New York.", "\uff2eew York"] + ["Mb", "MB"] * 4
    assert spelled(column(cells))["it"] == ["New York"] * 13 + ["Mb", "MB"] * 4
    assert "data.types.it=category" in messages[0]
    assert spelled(column(cells, types={"it": "category"}))["it"] == cells


def test_conditions_may_be_typed_in_another_way_than_the_data(saved):
    data = load_data(saved("home_town,paid,mass\n" + "Leeds,true,1\nNew York,false,2\n" * 2), typed=True)
    schema = Input("condition", fit_condition(data)).schema()
    path = saved("Home Town,PAID,Mass\nnew\u00a0york,TRUE,1 kg\nLEEDS.,no,2 kg\n", "given.csv")
    given = read_conditions(str(path), [schema])["condition"]
    assert checked_condition(given, schema).tolist() == [[1, 1, 1], [0, 0, 2]]


def test_a_setting_overrides_any_type(column):
    assert column(["1", "2", "7"], types={"it": "category"}).schema[1].levels == ("1", "2", "7")
    assert column(["007", "012"], types={"it": "whole"})[:][:, 1].tolist() == [7, 12]
    assert column(["a", "b"], types={"x": "ignore", "it": "category"}).columns == ("it",)
    with pytest.raises(InputError, match="'date', but"):
        column(["a", "b"], types={"it": "date"})
    with pytest.raises(InputError, match="Did you mean 'it'"):
        column(["a", "b"], types={"itt": "date"})


@pytest.mark.parametrize("header", ["colour;size\n", ""])
def test_a_table_of_text_alone_is_read(saved, header):
    dataset = load_data(saved(header + "dark red;S\nblue;M\n" * 3), typed=True)
    assert list(spelled(dataset).values()) == [["dark red", "blue"] * 3, ["S", "M"] * 3]


def test_the_numeric_columns_are_the_same_with_and_without_types(saved):
    lines = (f"{at + 9 * 10**9},202401{at + 1:02},{at % 2:05},{at % 2},{at / 7},{'ab'[at % 2]}" for at in range(25))
    path = saved("order_id,day,zip,on,x,kind\n" + "\n".join(lines))
    typed, plain = load_data(path, typed=True), load_data(path)
    assert [column.type for column in typed.schema] == ["id", "date", "category", "flag", "real", "category"]
    assert (typed.numbers().columns, typed.numbers().fingerprint) == (plain.columns, plain.fingerprint)


def test_a_data_frame_comes_back_with_its_types(tmp_path):
    frame = pd.DataFrame(
        {
            "small": np.int8([1, 2, 3, 3]),
            "big": [2**60 + 1, 2**60 + 2, 2**60 + 3, 2**60 + 3],
            "nullable": pd.array([1, None, 3, 4], "Int64"),
            "single": np.float32([0.1, 0.25, np.nan, 4]),
            "on": [True, False, True, True],
            "maybe": pd.array([True, None, False, True], "boolean"),
            "text": ["a", "b", "a", "b"],
            "digits": ["01", "02", "01", "02"],
            "size": pd.Categorical(["S", "L", None, "S"], ["S", "M", "L"], ordered=True),
            "grade": pd.Categorical([3, 1, 3, 3]),
            "at": pd.to_datetime(["2024-01-01 10:00", None, "2024-07-01 10:30", "1960-01-01 00:00"]).tz_localize("CET"),
            "day": [datetime.date(2024, 1, day) for day in (1, 2, 3, 4)],
            "wait": pd.to_timedelta([1, 2, None, 90], "s"),
        }
    )
    pd.testing.assert_frame_equal(load_data(frame).to_pandas(), frame)
    frame.set_axis([7, 3, 9, 1]).drop(columns="grade").to_parquet(tmp_path / "t.parquet")
    pd.testing.assert_frame_equal(
        load_data(tmp_path / "t.parquet", typed=True).to_pandas(), frame.drop(columns="grade")
    )


def test_a_parquet_folder_is_one_table_with_its_partitions(tmp_path):
    table = pa.table({"x": [1.5, 2.5, 3.5, 4.5], "land": ["a b", "a b", "c", "c"]})
    parquet.write_to_dataset(table, tmp_path, ["land"])
    (tmp_path / "_SUCCESS").touch()
    assert load_data(tmp_path, typed=True).to_pandas().to_dict("list") == table.to_pydict()


def test_a_parquet_file_that_is_cut_off_or_too_large_is_refused(saved, monkeypatch):
    stream = io.BytesIO()
    parquet.write_table(pa.table({"x": ["a" * 1000] * 1000}), stream)
    with pytest.raises(InputError, match="cut off"):
        load_data(saved(stream.getvalue()[:-20]), typed=True)
    monkeypatch.setattr("dsrf.data.readers.parquet.MAX_TABLE_BYTES", 100_000)
    with pytest.raises(InputError, match="limit"):
        load_data(saved(stream.getvalue()), typed=True)


def test_a_workbook_gives_its_fullest_sheet_or_the_named_one(tmp_path, messages):
    book = openpyxl.Workbook()
    for row in (["n"], [1], [2]):
        book.active.append(row)
    sheet = book.create_sheet("Orders")
    for row in (["Orders of 2024"], [], ["zip", "day", "paid"], *[[501, datetime.date(2024, 2, 1), True]] * 3):
        sheet.append(row)
    for cell in sheet["A"][3:]:
        cell.number_format = "00000"
    book.save(tmp_path / "b.xlsx")
    expected = {"zip": ["00501"] * 3, "day": ["2024-02-01"] * 3, "paid": ["TRUE"] * 3}
    assert spelled(load_data(tmp_path / "b.xlsx", typed=True)) == expected
    assert any("data.sheet" in message for message in messages)
    assert load_data(tmp_path / "b.xlsx", sheet="Sheet")[:].tolist() == [[1], [2]]
    with pytest.raises(InputError, match="Did you mean 'Orders'"):
        load_data(tmp_path / "b.xlsx", sheet="Order")


def test_times_at_the_calendars_end_are_kept_and_those_past_it_are_missing(tmp_path, messages):
    ends = [datetime.datetime(2020, 1, 1), datetime.datetime(9999, 12, 31), datetime.datetime.max]
    table = pa.table({"until": ends, "day": pa.array([0, 1, 10**7], pa.int32()).cast(pa.date32())})
    parquet.write_table(table, tmp_path / "spark.parquet", use_deprecated_int96_timestamps=True)
    data = load_data(tmp_path / "spark.parquet", typed=True)
    until, day = map(spell, data[:].T, data.schema)
    assert until == ["2020-01-01 00:00:00", "9999-12-31 00:00:00", "9999-12-31 23:59:59"]
    assert day == ["1970-01-01", "1970-01-02", ""]
    assert any("outside the years" in text for text in messages)


def test_periods_and_intervals_are_text_in_a_data_frame_and_never_their_codes_in_a_file(tmp_path):
    frame = pd.DataFrame({"size": np.arange(40) / 7, "month": pd.PeriodIndex(["2024-01", "2024-02"] * 20, freq="M")})
    frame.to_parquet(tmp_path / "a.parquet")
    assert [column.name for column in load_data(tmp_path / "a.parquet", typed=True).schema] == ["size"]
    frame["band"] = pd.cut(frame["size"], [-1, 2, 9])
    assert load_data(frame).to_pandas().iloc[-1].tolist()[1:] == ["2024-02", "(2, 9]"]


@pytest.mark.parametrize("metadata", ['{"columns": [{"name": "x", "numpy_type": "float64"}]}', "{", "[]"])
def test_pandas_notes_in_a_parquet_file_may_be_old_or_broken(tmp_path, metadata):
    table = pa.table({"x": [1.5, 2.5, 3.5]}, metadata={"pandas": metadata})
    parquet.write_table(table, tmp_path / "a.parquet")
    assert load_data(tmp_path / "a.parquet", typed=True)[:].ravel().tolist() == [1.5, 2.5, 3.5]
    parquet.write_table(table[:0], tmp_path / "empty.parquet")
    with pytest.raises(InputError, match="no row of data"):
        load_data(tmp_path / "empty.parquet", typed=True)


@pytest.mark.parametrize("total", ["=A2*2", None])
def test_a_workbooks_durations_line_ends_and_formulas_without_values(tmp_path, messages, total):
    book = openpyxl.Workbook()
    book.active.append(["size", "took", "address", "total"])
    for hours in (30, 31, 32):
        book.active.append([hours / 7, datetime.timedelta(hours=hours), "High St_x000D_\nLeeds", total])
    book.active["D2"].number_format = "0.00"
    book.save(tmp_path / "b.xlsx")
    columns = spelled(load_data(tmp_path / "b.xlsx", typed=True))
    assert (columns["took"][0], columns["address"][0]) == (str(30 * 3600), "High St\r\nLeeds")
    assert any("D2 have no stored value" in message for message in messages) == bool(total)


def test_a_workbook_of_charts_alone_is_not_called_damaged(tmp_path):
    book = openpyxl.Workbook()
    book.create_chartsheet().add_chart(openpyxl.chart.BarChart())
    book.remove(book.worksheets[0])
    book.save(tmp_path / "b.xlsx")
    with pytest.raises(InputError, match="no sheet of cells"):
        load_data(tmp_path / "b.xlsx")
