import csv
import gzip
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from dsrf.data import load_data
from dsrf.errors import InputError

POINTS = np.float32([[1.5, -2000], [0.25, 4000.5], [-3, 12]])
CLEAN = "Größe,y\n1.5,-2000\n0.25,4000.5\n-3,12\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAME = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows": GERMAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "pipes": CLEAN.replace(",", " | "),
    "aligned": CLEAN.replace(",", "    "),
    "savetxt": "# " + CLEAN.replace(",", " "),
    "savetxt with commas": "# " + CLEAN,
    "separator hint": "sep=;\n" + GERMAN,
    "title": "Measurements of 2024, by week\n\n" + GERMAN,
    "padded title": "Measurements,\nExported:,2024-01-02\n,\n" + CLEAN,
    "title with a number": "Measurements\nYear:,2024\n\n" + CLEAN,
    "comments": "# made by a script, twice\n" + CLEAN + "# end of file\n",
    "empty rows": "\n" + CLEAN.replace("\n", "\n,\n\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "many empty columns": CLEAN.replace("\n", ",,,,,\n"),
    "fields above": "Author,Ann\n\nExported,2024-01-02\n" + CLEAN,
    "rules": "```\n" + CLEAN.replace("y\n", "y\n-----,-----\n") + "```\n",
    "units": CLEAN.replace("y\n", "y\ncm,-\n"),
    "footer": CLEAN + "Source: the survey\n",
    "repeated header": CLEAN.replace("-3", "Größe,y\n-3"),
    "quoted": '"Größe","y"\n"1.5","-2,000"\n"0.25","4,000.5"\n"-3","12"',
    "grouped": "Größe;y\n1,5;-2.000\n0,25;4.000,5\n-3;12",
    "spaced": "Größe;y\n1,5;\u22122\u00a0000\n0,25;4 000,5\n-3;12",
    "quoted decimal commas": 'Größe,y\n"1,5",-2000\n"0,25","4000,5"\n-3,12',
    "formatted": "Größe,y\n150%,($2000)\n25%,$4000.5\n3-,\uff11\uff12",
    "pandas index": ",Größe,y\n0,1.5,-2000\n1,0.25,4000.5\n5,-3,12",
    "row names of R": 'Größe y\n"1" 1.5 -2000\n"2" 0.25 4000.5\n"3" -3 12',
    "text and totals": 'name,Größe,y\n"A, b\nc",1.5,-2000\nB;C,0.25,4000.5\nD 4,-3,12\nTotal,-1.25,2012.5',
}


@pytest.mark.parametrize("form", SAME)
def test_ordinary_files_give_the_clean_files_result(saved, form):
    dataset = load_data(saved(SAME[form]))
    assert dataset.columns == ("Größe", "y")
    assert np.array_equal(dataset, POINTS)


@pytest.mark.parametrize(
    ("text", "columns", "rows"),
    [
        ("1,2\n3.5,4\n", (), [[1, 2], [3.5, 4]]),
        ("A title\n1.5,2\n3,4\n", (), [[1.5, 2], [3, 4]]),
        ("1,5;2,5\n3,5;4\n", (), [[1.5, 2.5], [3.5, 4]]),
        ("a,1,2\nb,3,4\n", (), [[1, 2], [3, 4]]),
        ("height in cm\n1.5\n2\n", ("height in cm",), [[1.5], [2]]),
        ("0,1\n0.5,2\n3,4\n", ("0", "1"), [[0.5, 2], [3, 4]]),
        ("0,1\n1,0\n1,1\n", (), [[0, 1], [1, 0], [1, 1]]),
        ("0,1,2,3,4\n1,0,7,7,2\n", ("0", "1", "2", "3", "4"), [[1, 0, 7, 7, 2]]),
        ("land,2019,2020\nA,1,2\nB,3,4\n", ("2019", "2020"), [[1, 2], [3, 4]]),
        ("kind,x\ntotal,1\naverage,2\ntotal,3\n", ("x",), [[1], [2], [3]]),
        ("BMI\tP1\n1\t2\n", ("BMI", "P1"), [[1, 2]]),
        ("'=a+b,'-1,'d\n1,2,3\n", ("=a+b", "-1", "'d"), [[1, 2, 3]]),
        ("# of rooms,price\n1,2\n3,4\n", ("# of rooms", "price"), [[1, 2], [3, 4]]),
    ],
)
def test_headers_are_told_from_data(saved, text, columns, rows):
    dataset = load_data(saved(text))
    assert (dataset.columns, dataset[:].tolist()) == (columns, rows)


@pytest.mark.parametrize(
    ("content", "setting", "value", "rows"),
    [
        ("x;y\n1,234;2\n5,678;3\n", "decimal", "comma", [[1.234, 2], [5.678, 3]]),
        ("x;y\n1.234;2\n5.678;3\n", "decimal", "comma", [[1234, 2], [5678, 3]]),
        ("x\n1,5\n2,25\n", "decimal", "comma", [[1.5], [2.25]]),
        ("x\n1,5\n2,25\n", "delimiter", "comma", [[1, 5], [2, 25]]),
        ("x,7\n1,2\n3,4\n", "header", True, [[1, 2], [3, 4]]),
        ("ť,y\n1,2\n".encode("cp1250"), "encoding", "cp1250", [[1, 2]]),
    ],
)
def test_an_ambiguous_table_names_the_setting_that_settles_it(saved, content, setting, value, rows):
    path = saved(content)
    with pytest.raises(InputError, match=f"--set data.{setting}="):
        load_data(path)
    assert np.array_equal(load_data(path, **{setting: value}), np.float32(rows))


@pytest.mark.parametrize("row", ["1,1e39", "1,1_0", "1,two", "1", "1,2,3", '1,"2,5"'])
@pytest.mark.parametrize("before", [0, 5, 2100])
def test_a_bad_row_is_named_or_listed_wherever_it_lies(saved, row, before):
    path = saved("x,y\n" + "0.5,1.5\n" * before + f"{row}\n" + "0.5,1.5\n" * 3)
    with pytest.raises(InputError, match=rf"Line {before + 2:,} .*data\.skip_bad"):
        load_data(path)
    dataset = load_data(path, skip_bad=True)
    assert (len(dataset), [entry.what for entry in dataset.skipped]) == (before + 3, [f"line {before + 2}"])


@pytest.mark.parametrize("row", ["1,", "NaN,NaN", "1,-inf", "#N/A,1", "1, ?"])
@pytest.mark.parametrize("before", [0, 2100])
def test_a_gap_is_nan_unless_its_row_is_skipped(saved, messages, row, before):
    path = saved("x,y\n" + "0.5,1.5\n" * before + f"{row}\n" + "0.5,1.5\n" * 3)
    assert np.flatnonzero(np.isnan(load_data(path)).any(axis=1)).tolist() == [before]
    assert "missing value(s) are NaN" in messages[0]
    dataset = load_data(path, skip_bad=True)
    assert (len(dataset), [entry.what for entry in dataset.skipped]) == (before + 3, [f"line {before + 2}"])


def test_a_first_row_of_nan_is_not_taken_for_a_title(saved):
    assert np.array_equal(load_data(saved("nan nan\n1 2\n3 4\n")), [[np.nan] * 2, [1, 2], [3, 4]], equal_nan=True)


def test_a_chosen_column_of_text_is_refused_as_points(saved):
    with pytest.raises(InputError, match="Line 3 "):
        load_data(saved("x,y,note\n1,2\n3,4,a\n5,6,b\n"), columns="note")


def test_a_stray_quote_does_not_swallow_rows(saved):
    with pytest.raises(InputError, match=r"line 3 .*quotes"):
        load_data(saved('x,y,note\n1,2,a\n3,4,"b\n5,6,c\n7,8,d\n'))


def test_what_is_left_out_is_told_on_every_load_and_columns_overrules_it(saved, messages):
    path = saved("id,Größe,town,y\n7,1.5,Ulm,2\n9,3,Hof,4\n".encode("cp1252"))
    for _ in range(2):
        messages.clear()
        assert load_data(path).columns == ("Größe", "y")
        assert all(word in " ".join(messages) for word in ("Windows-1252", "'id'", "'town'"))
    assert load_data(path, columns="y, 1")[:].tolist() == [[2, 7], [4, 9]]
    with pytest.raises(InputError, match="Did you mean 'town'"):
        load_data(path, columns=["twon"])


@given(
    points=arrays(
        np.float32,
        array_shapes(min_dims=2, max_dims=2),
        elements=st.floats(allow_nan=False, allow_infinity=False, width=32),
    ),
    delimiter=st.sampled_from(",\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_any_points_survive_the_csv_module(saved, points, delimiter, quoting):
    text, names = io.StringIO(), tuple(f"column {letter}" for letter in "abcdef"[: points.shape[1]])
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows([names, *points.astype(str)])
    dataset = load_data(saved(text.getvalue()))
    assert dataset.columns == names
    assert np.array_equal(dataset, points)


def test_a_table_past_the_limit_is_refused_unread(saved):
    path = saved("x,y\n" + "1,2\n" * 100)
    with path.open("r+b") as stream:
        stream.truncate(2**30 + 1)
    with pytest.raises(InputError, match=r"limit of 1\.0 GiB.*\.npy"):
        load_data(path)
