"""A condition is checked alike as an array and as columns, from Python and from a file."""

import numpy as np
import pandas as pd
import pytest

import dsrf
from dsrf.data.condition_files import read_conditions
from dsrf.models.inputs import Input, class_input
from dsrf.models.spaces import Array, Columns
from dsrf.schema.columns import Column
from dsrf.schema.feeds import checked_conditions

ROWS = np.array([[0.0, 10], [1, 20]])
REALS = [Column("east", "real"), Column("north", "real")]
ARRAY = Input("condition", Array.fit([np.float32(ROWS)], "first"), known_as="goal", channels=("east", "north")).schema()
TABLE = Input("condition", Columns.fit(ROWS, REALS), known_as="goal").schema()
both = pytest.mark.parametrize("schema", [ARRAY, TABLE], ids=["array", "table"])


def checked(given, *inputs):
    return {name: rows.tolist() for name, rows in checked_conditions(inputs, given).items()}


@both
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([[0, 10], [1]], "differ in shape"),
        ({"east": [0, 1], "north": [10, 11, 12]}, "differ in length"),
        ({"east": [[0, 1], [1]], "north": 10}, "differ in shape|hold lists"),
        ([[0, 10, 1]], r"of shape \(1, 3\)"),
        ([[0, 10], [np.nan, 10]], "Condition 1 .*NaN"),
        (np.ma.masked_equal([[0, 10], [1, -9999]], -9999), "Condition 1 .*NaN"),
        ({"east": [0, np.inf], "north": 10}, "Condition 1 .*infinity"),
        ([[0, 1e300]], "Condition 0 .*infinity"),
        (np.zeros((0, 2)), "no conditions"),
    ],
)
def test_a_wrong_condition_is_refused(schema, given, message):
    with pytest.raises(dsrf.InputError, match=message):
        checked(given, schema)


@both
def test_names_count_for_more_than_order(schema, tmp_path, recwarn):
    frame = pd.DataFrame({"north": [15, 12], "other": [7, 8], "east": [0.5, 0.25]})
    frame.to_csv(tmp_path / "new.csv", index=False)
    np.savez(tmp_path / "new.npz", start=ROWS, goal=(expected := [[0.5, 15], [0.25, 12]]))
    files = [read_conditions(str(tmp_path / name), [schema]) for name in ("new.csv", "new.npz")]
    for given in (frame, frame[["north", "east"]].to_dict("list"), {"goal": expected}, {"condition": frame}, *files):
        assert checked(given, schema) == {"condition": expected}
    assert not [warning for warning in recwarn if warning.category is UserWarning]


@both
def test_a_label_beside_the_columns_is_used_and_any_other_key_is_pointed_out(schema):
    (classes,) = class_input("ab")
    with pytest.warns(UserWarning, match="'speed' is ignored"):
        found = checked({"east": 1, "north": 10, "label": ["b", "a"], "speed": 3}, classes.schema(), schema)
    assert found == {"condition": [[1, 10]], "label": [1, 0]}
    with pytest.raises(dsrf.InputError, match="no class"):
        checked({"goal": [1, 10], "label": [[0], [0, 1]]}, classes.schema(), schema)


@both
def test_a_far_condition_is_a_python_warning_unless_someone_listens(schema, recwarn):
    with pytest.warns(UserWarning, match="1 of 2 conditions lie far outside.*number 1.*north.*10 to 20"):
        checked([[0, 22], [0, 23]], schema)
    heard = []
    for listener in (heard.append, None):
        with dsrf.reporting_to(listener):
            checked([[0, 23]], schema)
    assert [message.warning for message in heard] == [True] and not recwarn


def test_one_column_takes_a_flat_list_with_gaps_if_training_had_some_and_says_when_it_rounds():
    ages = Input("condition", Columns.fit(np.array([[20], [np.nan], [60]]), [Column("age", "whole", step=1)])).schema()
    assert np.array_equal(checked([30, np.nan, 40], ages)["condition"], [[30], [np.nan], [40]], equal_nan=True)
    with pytest.warns(UserWarning, match="only whole numbers.*condition 1"):
        checked({"age": [30, 30.5]}, ages)
