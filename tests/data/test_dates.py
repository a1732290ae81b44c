"""Dates as digits, as serial numbers, with short years and with zones: as data, and as conditions."""

import datetime

import numpy as np
import pandas as pd
import pytest

from dsrf import InputError, load_data
from dsrf.data.condition_files import read_conditions
from dsrf.kinds import fit_condition
from dsrf.models.inputs import Input
from dsrf.schema.columns import Column, time_numbers
from dsrf.schema.columns.spelling import spell
from dsrf.schema.conditions import checked_condition

DAYS = pd.Timestamp("2021-01-01") + pd.to_timedelta(np.random.default_rng(0).integers(0, 1400, 60), "D")
SERIALS = (DAYS - pd.Timestamp("1899-12-30")).days
BIRTHS = pd.date_range("1931-03-14", "2004-11-20", periods=60).normalize()
MORNINGS = pd.date_range("2024-01-13 09:00", periods=30, freq="10D", tz="Europe/Berlin")


def times(dataset):
    return dataset.to_pandas().iloc[:, 1].tolist()


def as_input(dataset):
    return Input("condition", fit_condition(dataset.only_columns([1]))).schema()


@pytest.mark.parametrize("as_written", [str, int])
@pytest.mark.parametrize("form", ["%d%m%Y", "%m%d%Y", "%y%m%d", "%d%m%y", "%m%d%y"])
def test_digits_are_dates_in_any_order_with_or_without_their_first_zero(column, messages, form, as_written):
    cells = [as_written(text) for text in DAYS.strftime(form)]
    dataset = column(cells)
    assert times(dataset) == DAYS.tolist()
    assert spell(dataset[:][:, 1], dataset.schema[1]) == list(map(str, cells))
    assert np.array_equal(dataset.numbers()[:][:, 1], np.float32(list(map(int, cells))))
    assert "data.types.it=whole" in messages[0]
    assert column(cells, types={"it": "whole"})[:][:, 1].tolist() == list(map(int, cells))


@pytest.mark.parametrize(("form", "unit"), [("%Y%m%d%H%M%S", "s"), ("%Y%m%d%H%M", "m"), ("%Y%m", "M")])
def test_digits_may_hold_a_clock_or_a_month_alone(column, form, unit):
    moments = DAYS + pd.to_timedelta(np.arange(60) * 1237, "s")
    assert times(column(moments.strftime(form))) == list(moments.to_numpy().astype(f"datetime64[{unit}]"))
    frame = pd.DataFrame({"at": moments.strftime(form).astype(int)})
    pd.testing.assert_frame_equal(load_data(frame).to_pandas(), frame)


@pytest.mark.parametrize("form", ["%Y%m%d", "%d%m%y", "%m%d%Y", "%Y%m%d%H%M%S"])
def test_any_time_has_the_number_that_spells_it(form):
    moments = pd.date_range("1899-12-01", "2101-03-02", periods=4001, unit="us").floor("s")
    moments = moments.append(pd.date_range("2000-02-27", periods=4, unit="us"))
    cells, column = np.append(moments.asi8, np.nan), Column("it", "datetime", format=form)
    expected = [*moments.strftime(form).astype(int), np.nan]
    np.testing.assert_array_equal(time_numbers(cells, column, np.floor), expected)


def test_a_zero_among_digits_is_no_date(column):
    assert times(column([*DAYS.strftime("%Y%m%d"), *[0] * 9])) == [*DAYS, *[pd.NaT] * 9]


def test_digits_that_read_two_ways_ask_for_the_order(column, messages):
    cells = [1022024, 3042024, 11122023]
    assert column(cells, "date").schema[1].type == "category" and "data.day_first" in messages[0]
    assert times(column(cells, "date", day_first=True))[0] == pd.Timestamp("2024-02-01")
    assert times(column(cells, "date", day_first=False))[0] == pd.Timestamp("2024-01-02")


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("it", np.random.default_rng(0).integers(100_000, 320_000, 60)),
        ("it", range(100_101, 100_131)),
        ("it", [1012000, 2102000, 15052000]),
        ("salary", SERIALS),
        ("sales_to_date", SERIALS),
        ("time", SERIALS),
        ("day", range(1, 60)),
    ],
)
def test_other_numbers_stay_numbers(column, messages, name, cells):
    dataset = column(cells, name)
    assert (dataset.schema[1].type, dataset[:][:, 1].tolist()) == ("whole", list(cells))
    assert bool(messages) == (name == "time")


@pytest.mark.parametrize("name", ["date", "OrderDate", "shipped_at", "Lieferdatum"])
def test_serial_numbers_are_dates_under_a_dates_name(column, messages, name):
    dataset = column(SERIALS, name)
    assert times(dataset) == DAYS.tolist() and f"data.types.{name}=whole" in messages[0]
    assert dataset.numbers()[:][:, 1].tolist() == SERIALS.tolist()
    assert times(column(["45322.75", "45323.000694"], name)) == [
        pd.Timestamp("2024-01-31 18:00"),
        pd.Timestamp("2024-02-01 00:01"),
    ]


def test_serial_numbers_under_another_name_get_a_line_whose_advice_works(column, messages):
    assert column(SERIALS).schema[1].type == "whole" and "data.types.it=date" in messages[0]
    assert times(column(SERIALS, types={"it": "date"})) == DAYS.tolist()


@pytest.mark.parametrize(
    ("name", "first", "last"),
    [
        ("born", 1945, 1999),
        ("dob", 1922, 2004),
        ("it", 1931, 1962),
        ("it", 1915, 1985),
        ("it", 2020, 2041),
        ("expiry", 2031, 2060),
    ],
)
def test_years_of_two_digits_get_their_century_and_a_line(column, messages, name, first, last):
    days = pd.to_datetime([f"{year}-10-24" for year in range(first, last + 1)])
    assert times(column(days.strftime("%m/%d/%y"), name)) == days.tolist()
    assert f"{first} to {last}" in messages[0] and "data.last_year" in messages[0]


def test_a_setting_names_the_century_and_recent_years_need_no_line(column, messages):
    assert [time.year for time in times(column(["1/31/24", "1/31/99"]))] == [2024, 1999]
    assert [time.year for time in times(column(["1/31/24", "1/31/99"], last_year=1999))] == [1924, 1999]
    assert not messages


def test_times_with_several_offsets_keep_their_instants(column, messages):
    assert times(column([time.isoformat() for time in MORNINGS])) == MORNINGS.tolist()
    assert "several offsets" in messages[0]


def test_a_time_with_no_offset_among_others_keeps_its_clock(column):
    assert [time.hour for time in times(column(["2024-01-13 09:00+05:00", "2024-01-14 09:00:30"]))] == [9, 9]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("it", DAYS.strftime("%d%m%Y").astype(int)),
        ("it", DAYS.strftime("%d%m%y").astype(int)),
        ("it", DAYS.strftime("%y%m%d")),
        ("it", DAYS.strftime("%d.%m.%Y")),
        ("date", SERIALS),
        ("date", SERIALS + 0.25),
        ("born", BIRTHS.strftime("%m/%d/%y")),
        ("it", [time.isoformat() for time in MORNINGS]),
        ("it", MORNINGS.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ")),
    ],
)
def test_any_one_of_a_tables_own_cells_is_that_cell_as_a_condition(column, saved, name, cells):
    dataset = column(cells, name)
    schema, expected = as_input(dataset), dataset[:][:, 1:]
    assert np.array_equal(checked_condition({name: list(cells)}, schema), expected)
    assert np.array_equal(checked_condition(dataset.to_pandas(), schema), expected)
    for at in (0, 1, 10, 29):
        given = read_conditions(str(saved(f"{name}\n{cells[at]}\n", "given.csv")), [schema])["condition"]
        assert checked_condition(given, schema) == expected[at]


@pytest.mark.parametrize("cell", ["2023-03-15", "45000", "20230315", "3/15/23", "15 Mar 2023"])
def test_a_file_of_conditions_may_spell_a_date_its_own_way(column, saved, cell):
    schema = as_input(column(DAYS.strftime("%d.%m.%Y")))
    given = read_conditions(str(saved(f"it\n{cell}\n", "given.csv")), [schema])["condition"]
    assert given["it"].tolist() == [datetime.date(2023, 3, 15)]


def test_a_condition_with_no_offset_is_in_the_columns_zone(saved):
    schema = as_input(load_data(pd.DataFrame({"x": np.arange(30) / 7, "at": MORNINGS})))
    instant = pd.Timestamp("2024-07-01 09:00", tz="Europe/Berlin")
    from_file = read_conditions(str(saved("at\n2024-07-01 09:00\n", "given.csv")), [schema])["condition"]["at"]
    for value in ("2024-07-01 09:00", "2024-07-01T16:00+09:00", instant, instant.to_datetime64(), from_file):
        assert checked_condition({"at": value}, schema) == instant.timestamp() * 1e6


def test_a_condition_with_an_offset_is_refused_by_a_column_with_none(column, saved):
    schema = as_input(column(MORNINGS.strftime("%Y-%m-%d %H:%M")))
    with pytest.raises(InputError, match="no offset"):
        checked_condition({"it": "2024-07-01T09:00+02:00"}, schema)
    with pytest.raises(InputError, match="as the training data does"):
        read_conditions(str(saved("it\n2024-07-01T09:00+02:00\n", "given.csv")), [schema])


def test_a_doubtful_or_unread_condition_is_told(column, saved, messages):
    schema = as_input(column(DAYS.strftime("%Y-%m-%d")))
    with pytest.raises(InputError, match=r"day or its month first\. Write dates as"):
        read_conditions(str(saved("it\n01/02/2023\n", "given.csv")), [schema])
    path = str(saved("it\n2023-01-02\n2023-01-03\n2023-02-30\n", "given.csv"))
    with pytest.raises(InputError, match=r"'2023-02-30'.*no missing value"):
        read_conditions(path, [schema])
    read_conditions(path, [as_input(column([*DAYS.strftime("%Y-%m-%d"), ""]))])
    assert "'2023-02-30'" in messages[-1]


def test_a_run_of_an_earlier_release_keeps_its_reading(column):
    assert column(DAYS.strftime("%d%m%Y").astype(int), edition=1).schema[1].type == "whole"
    assert column(SERIALS, "date", edition=1).schema[1].type == "whole"
    assert times(column(["10/24/64"], "born", edition=1)) == [pd.Timestamp("2064-10-24")]
