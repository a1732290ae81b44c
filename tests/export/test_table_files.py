"""What dsrf writes of a table is what pandas, openpyxl and dsrf itself read back."""

import contextlib
import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from dsrf import InputError, load_data
from dsrf.data.tabular.alignment import matched
from dsrf.schema.columns import DAY, SECOND, SERIAL, Column, value_range
from dsrf.schema.conditions import _cell
from dsrf_export import write_table

SUFFIXES = [".csv", ".parquet", ".xlsx"]
DAYS = st.integers(-14_000, 20_000).map(lambda day: day * DAY)
SECONDS = st.integers(-(10**9), 2 * 10**9).map(lambda second: second * SECOND)
LEVELS = ("=1+1", "a, b", 'say "hi"', "café", "two\nlines", "-x", "00501")
COLUMNS = [
    (Column("real", "real", step=0.01, format=".2f"), st.integers(-(10**9), 10**9).map(lambda cents: cents / 100)),
    (Column("weight", "real", step=0.5, unit=" kg"), st.integers(0, 999).map(lambda halves: halves / 2)),
    (Column("whole", "whole", step=1), st.integers(-(10**12), 10**12)),
    (Column("large", "whole", step=1, origin=2**60), st.integers(0, 10**6)),
    (Column("level", "category", levels=LEVELS), st.integers(0, len(LEVELS) - 1)),
    (Column("flag", "flag", levels=("no", "yes")), st.integers(0, 1)),
    (Column("clock", "time", format="%-I:%M:%S %p"), SECONDS.map(lambda time: time % DAY)),
    *(
        (Column(f"day {at}", "date", format=form), DAYS)
        for at, form in enumerate(["%Y-%m-%d", "%d.%m.%y", "%-d%m%Y", "%b %-d, %Y", SERIAL])
    ),
    (Column("plain", "datetime", format="%Y-%m-%d %H:%M:%S"), SECONDS),
    (Column("serial", "datetime", format=SERIAL), SECONDS),
    (Column("offset", "datetime", format="%Y-%m-%dT%H:%M:%S-03:30"), SECONDS),
    (Column("zoned", "datetime", format="%Y-%m-%d %H:%M:%SZ", dtype="datetime64[us, Europe/Berlin]"), SECONDS),
    (Column("wait", "whole", dtype="timedelta64[us]"), st.integers(0, 10**7).map(lambda second: second * SECOND)),
]


@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=10)
@given(rows=st.lists(st.tuples(*(cells for _, cells in COLUMNS)), min_size=3, max_size=6), gaps=st.randoms())
def test_a_written_table_is_read_back(tmp_path_factory, suffix, rows, gaps):
    schema, cells = tuple(column for column, _ in COLUMNS), np.array(rows, np.float64)
    cells[1:, 1:][np.random.default_rng(gaps.getrandbits(16)).random(cells[1:, 1:].shape) < 0.2] = np.nan
    path = write_table([cells[:2], cells[2:]], len(cells), tmp_path_factory.mktemp("table") / f"a{suffix}", schema)
    read = load_data(path, typed=True, types={column.name: column.type for column in schema}, day_first=True)
    np.testing.assert_array_equal(matched(read, schema, list(map(value_range, cells.T)))[:], cells)


def test_zones_and_durations_reach_parquet_and_a_sheet(tmp_path):
    tokyo = pd.to_datetime(["2024-01-31 18:04", "2024-07-01 00:30"]).tz_localize("Asia/Tokyo").as_unit("us")
    frame = pd.DataFrame({"at": tokyo, "took": pd.to_timedelta([996, 100_000], "s").as_unit("us")})
    data = load_data(frame)
    for suffix in SUFFIXES[1:]:
        write_table([data[:]], 2, tmp_path / f"a{suffix}", data.schema)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "a.parquet"), frame)
    assert list(openpyxl.load_workbook(tmp_path / "a.xlsx").active.values)[1:] == [
        ("2024-01-31 18:04:00+09:00", datetime.timedelta(minutes=16, seconds=36)),
        ("2024-07-01 00:30:00+09:00", datetime.timedelta(seconds=100_000)),
    ]


PIECES = [*"0129-+/.,:%()$₹eETZ '\u0663\u00b2", "12", "31", "2024", "45322", "000000", "99999999", "e400", "USD", " kg"]
SEEDS = ["", "", "2024-01-31", "1/31/64", "31012024", "2024-01-31T09:00", "12:30", "1,234", "+24:00", "+01:00"]
CELLS = st.builds(
    lambda seed, more: seed + "".join(more), st.sampled_from(SEEDS), st.lists(st.sampled_from(PIECES), max_size=3)
)


@settings(max_examples=80)
@example(cells=["1", "2" * 22], name="it", stated="whole")
@given(
    cells=st.lists(CELLS, min_size=1, max_size=3),
    name=st.sampled_from(["it", "born", "order_id", "phone"]),
    stated=st.sampled_from([None, None, None, "real", "whole", "date", "datetime", "time", "id", "flag", "category"]),
)
def test_any_cells_are_read_or_refused(tmp_path_factory, cells, name, stated):
    path = tmp_path_factory.getbasetemp() / f"cells-{hash((*cells, name))}.csv"
    path.write_text("\n".join([f"x,{name}", *(f'0.5,"{cell}"' for cell in cells)]), "utf-8")
    with contextlib.suppress(InputError):
        data = load_data(path, typed=True, types=stated and {name: stated})
        assert len(data.to_pandas()) == len(data.numbers()) == len(cells)
    for column, _ in COLUMNS:
        with contextlib.suppress(InputError):
            assert isinstance(_cell(cells[0], column, (0.0, 1e15)), float | int)
