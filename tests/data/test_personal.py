import json

import numpy as np
import pandas as pd
import pytest

from dsrf import load_data
from dsrf.models.spaces.table import fit_table
from dsrf.settings import to_record

# The test numbers that card networks and banks publish.
CARDS = [4111111111111111, 5555555555554444, 4012888888881881, 378282246310005]
IBANS = ["GB82 WEST 1234 5698 7654 32", "DE89370400440532013000", "FR1420041010050500013M02606"]


@pytest.mark.parametrize(
    ("name", "cells", "what"),
    [
        ("it", ["ann@example.org", "b.o+b@mail.example.com", "Cy <cy@example.net>"], "e-mail"),
        ("it", ["123-45-6789", "987-65-4321", "111-22-3333"], "social security"),
        ("ssn", [123456789, 987654321, 111223333], "social security"),
        ("it", CARDS, "card"),
        ("it", ["4111 1111 1111 1112", "5555-5555-5555-4440", "4012 8888 8888 1880"], "card"),
        ("cardNo", [4123456789012345, 4987654321098765, 4567890123456789], "card"),
        ("it", ["(555) 010-4477", "555-010-9921", "555.010.3344"], "phone"),
        ("it", ["+44 20 7946 0018", "+49 30 23125 123", "020 7946 0321"], "phone"),
        ("it", ["+12025550143", "+12025550177", "+442079460018"], "phone"),
        ("mobile", ["07700900123", "07700900456", "07700900789"], "phone"),
        ("it", IBANS, "bank account"),
        ("it", ["Mary Okafor", "Lindqvist, Peter", "Dr. Wei Zhang", "Zoë O'Neill"], "names"),
        ("last_name", ["Okafor", "Lindqvist", "Zhang"], "names"),
        ("Customer Name", ["Ngozi Okafor", "Åsa Lindqvist", "张伟"], "names"),
    ],
)
def test_personal_data_stays_out_of_the_model_unless_it_is_asked_for(column, messages, name, cells, what):
    data = column(cells * 8, name)
    stored = json.dumps([to_record(fit_table(data[:], data.schema, ())), data.describe()], ensure_ascii=False)
    assert not [cell for cell in cells if str(cell).lstrip("+0")[:8] in stored + messages[0]]
    assert f"'{name}'" in messages[0] and what in messages[0] and "=category" in messages[0]
    for asking in ({"types": {"2": "category"}}, {"given": name}, {"columns": ["x", name]}, {"edition": 1}):
        assert len(np.unique(column(cells * 8, name, **asking)[:][:, 1])) == len(cells)
        assert f"'{name}' holds" in messages[-1] and "go into the model" in messages[-1]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("name", ["Ngozi Okafor", "Åsa Lindqvist", "Tariq Haddad"]),
        ("street", ["1 High St", "22 Mill Lane", "3 Quay Rd"]),
        ("note", ["gift", "late", "fragile", "write to ann@example.org"]),
        ("note", ["gift", "late", "fragile", "call 555-010-4477 first"]),
        ("note", ["gift", "late", "fragile", f"paid with {CARDS[0]}"]),
    ],
)
def test_what_may_be_personal_is_kept_and_named(column, messages, name, cells):
    assert column(cells * 8, name).schema[1].levels == tuple(sorted(cells))
    assert f"'{name}' may hold" in messages[0] and f"data.types.{name}=ignore" in messages[0]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("product_name", ["Green Tea", "Earl Grey", "Black Coffee"]),
        ("city", ["San Jose", "St. Paul", "Santa Maria", "Ann Arbor"]),
        ("part", ["01-234567", "02-345678", "03-456789"]),
        ("zip", ["02134-1234", "00501-0001", "94103-7777"]),
        ("day", ["01-13-2024", "02-14-2024", "03-15-2024"]),
        ("phone", ["yes", "no", ""]),
        ("mobile", [1_200_000, 35_000, 940_000_000, 12]),
        ("card", ["visa", "amex", "diners"]),
        ("bytes", [4123456789012345, 4987654321098765, 4567890123456789]),
    ],
)
def test_other_columns_get_no_line(column, messages, name, cells):
    assert column(cells * 8, name).columns == ("x", name)
    assert not messages


def test_every_personal_column_is_named_and_none_is_quoted(saved, messages):
    frame = pd.DataFrame({"x": np.arange(24) / 7, "card": CARDS * 6, "iban": IBANS * 8})
    frame = frame.assign(mail="a@example.org", work_mail="b@example.org", ssn="123-45-6789", tel="555-010-4477")
    load_data(frame.astype({"mail": "category", "card": float}))
    assert all(f"'{name}'" in " ".join(messages) for name in frame.columns[1:])
    as_points = load_data(saved(frame.to_csv(index=False)))
    assert "'card' holds card numbers" in as_points.notes[0]
    assert "example.org" not in str([messages, as_points.skipped])


def test_a_file_of_conditions_is_held_to_the_same(tmp_path, messages):
    np.save(tmp_path / "rows.npy", np.arange(48.0).reshape(24, 2))
    frame = pd.DataFrame({"x": np.arange(24) / 7, "mail": "a@example.org", "name": ["Ngozi", "Åsa", "Tariq"] * 8})
    frame.to_csv(tmp_path / "who.csv", index=False)
    assert load_data(tmp_path / "rows.npy", given=tmp_path / "who.csv").conditions["condition"].columns == ("x", "name")
    assert ["'name' may hold" in messages[0], "'mail'" in messages[1]] == [True, True]
    assert "data.types" not in " ".join(messages)
