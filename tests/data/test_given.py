import h5py
import numpy as np
import pytest
from PIL import Image

from dsrf import InputError, load_data
from dsrf.data.condition_files import read_conditions
from dsrf.kinds import fit_condition
from dsrf.models.inputs import Input
from dsrf.schema.inputs import InputSchema

ROWS = np.arange(30, dtype=np.float32)[:, None, None] * np.ones((8, 2), np.float32)
GOALS = np.stack([np.arange(30.0), -np.arange(30.0)], axis=1)
TOKENS = np.arange(120).reshape(30, 4)


def pictures(folder, names, size):
    """Each is as bright as its name says."""
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", size, int((folder / name).stem)).save(folder / name)
    return folder


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("both.npz", paths=ROWS, goal=GOALS)
    np.save("paths.npy", ROWS)
    np.save("goal.npy", GOALS)
    np.savetxt("goal.csv", GOALS + 0.5, delimiter=",", header="x,y", comments="")
    with h5py.File("both.h5", "w") as file:
        file["paths"], file["goal"] = ROWS, GOALS
    (tmp_path / "goal").mkdir()  # A folder that happens to have the array's name.


@pytest.mark.parametrize(
    ("data", "given"),
    [
        ("both.npz", "goal"),
        ("both.h5", "goal"),
        ("paths.npy", "goal.npy"),
        ("paths.npy", "both.h5:goal"),
        ("paths.npy", "goal.csv"),
    ],
)
def test_each_row_keeps_its_condition_in_any_subset(files, data, given):
    rows = load_data(data, given=given).shuffled(0).subset([3, 5, 20])
    np.testing.assert_array_equal(rows[:][:, 0, 0], np.floor(rows.conditions["condition"][:][:, 0]))
    assert rows.row_shape == (8, 2) and not rows.skipped


def test_other_conditions_make_other_data(files):
    np.save("other.npy", GOALS[::-1])
    assert len({load_data("paths.npy", given=given).fingerprint for given in (None, "goal.npy", "other.npy")}) == 3


def test_bad_rows_on_either_side_take_their_partners_with_them(files):
    rows, goals = ROWS.copy(), GOALS.copy()
    rows[3], goals[7] = np.nan, np.inf
    np.savez("bad.npz", paths=rows, goal=goals)
    data = load_data("bad.npz", given="goal", skip_bad=True)
    assert (
        data[:][:, 0, 0].tolist()
        == data.conditions["condition"][:][:, 0].tolist()
        == [row for row in range(30) if row not in (3, 7)]
    )


def test_a_condition_in_the_range_of_pixels_keeps_its_values(files):
    np.save("mask.npy", mask := np.random.default_rng(0).random((30, 6, 6), np.float32))
    np.testing.assert_array_equal(load_data("paths.npy", given="mask.npy").conditions["condition"][:], mask)


def test_columns_are_named_as_the_source_numbers_them(tmp_path):
    lines = [f"{row},{row % 7}.5,{'ab'[row % 2]},note {row} here" for row in range(60)]
    (tmp_path / "t.csv").write_text("\n".join(["index,size,kind,text", *lines]))
    by_position, by_name = (load_data(tmp_path / "t.csv", typed=True, given=given) for given in ("3", "kind"))
    assert by_position.conditions["condition"].columns == ("kind",) and by_position.fingerprint == by_name.fingerprint
    with pytest.raises(InputError, match="'text', which is neither a file nor a column"):
        load_data(tmp_path / "t.csv", typed=True, given="text")


def test_plain_points_lose_the_columns_that_they_are_given(files):
    data = load_data("goal.npy", given="2")
    np.testing.assert_array_equal(np.concatenate([data[:], data.conditions["condition"][:]], axis=1), GOALS)


def test_images_pair_by_name_whatever_their_suffix_and_are_cut_alike(tmp_path):
    large = pictures(tmp_path / "large", ["a/10.png", "a/200.png", "b/10.bmp", "b/90.png"], (32, 16))
    small = pictures(tmp_path / "small", ["a/10.bmp", "a/200.bmp", "b/10.png", "b/90.bmp"], (8, 4))
    data = load_data(large, given=str(small), size=8)
    assert data.conditions["condition"].row_shape == (4, 4, 1)
    assert data[:][:, 0, 0, 0].tolist() == data.conditions["condition"][:][:, 0, 0, 0].tolist() == [10, 200, 10, 90]


def test_an_image_without_its_partner_is_named_or_left_out(tmp_path):
    large = pictures(tmp_path / "large", ["1.png", "2.png", "3.png"], (8, 8))
    small = pictures(tmp_path / "small", ["1.png", "3.png", "4.png"], (4, 4))
    with pytest.raises(InputError, match="2 in large has no partner of that name in small; 2 image"):
        load_data(large, given=str(small))
    data = load_data(large, given=str(small), skip_bad=True)
    assert data[:][:, 0, 0, 0].tolist() == data.conditions["condition"][:][:, 0, 0, 0].tolist() == [1, 3]


@pytest.mark.parametrize(
    ("data", "given", "message"),
    [
        ("paths.npy", "short.npy", "30 rows, but --given has 29"),
        ("both.npz", "gaol", "neither a file nor an array.*goal"),
        ("paths.npy", "absent.npy", "neither a file nor an array"),
        ("goal.csv", "x,y", "nothing to generate"),
        ("checkerboard", "x", "no such file"),
    ],
)
def test_conditions_that_do_not_fit_are_named(files, data, given, message):
    np.save("short.npy", GOALS[1:])
    with pytest.raises(InputError, match=message):
        load_data(data, given=given)


@pytest.mark.parametrize(
    "text",
    [
        "column 3,column 2\nrich,f\npoor,m\n",
        "f,rich\nm,poor\n",
        "sex,income\nf,rich\nm,poor\n",
        "31, f, rich\n47, m, poor\n",
    ],
    ids=["by name", "alone", "under other names", "in place"],
)
def test_the_columns_of_a_table_with_no_header_are_found_in_a_file_of_conditions(tmp_path, text):
    levels = {"column 2": ("f", "m"), "column 3": ("poor", "rich")}
    space = {
        "name": "columns",
        "schema": [{"name": name, "type": "category", "levels": known} for name, known in levels.items()],
    }
    (tmp_path / "given.csv").write_text(text)
    found = read_conditions(str(tmp_path / "given.csv"), [InputSchema("condition", (2,), "float32", "never", space)])[
        "condition"
    ]
    assert {name: cells.tolist() for name, cells in found.items()} == {
        "column 2": ["f", "m"],
        "column 3": ["rich", "poor"],
    }


def assert_lined_up(data, names, kept=range(30)):
    """Each row, and each of its conditions, begins with the row's number."""
    assert list(data.conditions) == names
    assert data[:].reshape(len(data), -1)[:, 0].tolist() == list(kept)
    for name, rows in data.inputs(np.arange(len(data))).items():
        assert rows.reshape(len(data), -1)[:, 0].tolist() == list(kept), name


@pytest.mark.parametrize(
    ("data", "given", "names"),
    [
        ("three.npz", "goal,start", ["goal", "start"]),
        ("three.npz", "start, goal", ["start", "goal"]),
        ("three.npz", ["start", "goal"], ["start", "goal"]),
        ("both.npz", "goal,three.npz:start", ["goal", "start"]),
        ("paths.npy", "goal.npy,a,b/start.npy", ["goal", "start"]),
        ("paths.npy", "a,b/start.npy,both.h5:goal", ["start", "goal"]),
        ("paths.npy", "a,b/start.npy", ["condition"]),
        ("both.npz", "goal,goal", ["condition"]),
    ],
)
def test_several_conditions_are_named_for_their_arrays_or_files(files, tmp_path, data, given, names):
    np.savez("three.npz", paths=ROWS, goal=GOALS, start=GOALS[:, :1])
    (tmp_path / "a,b").mkdir()
    np.save("a,b/start.npy", GOALS[:, :1])
    assert_lined_up(load_data(data, given=given), names)


def test_a_tables_columns_are_one_input_beside_a_file(files, tmp_path):
    lines = [f"{row}.0,{row}.0,{row % 7}.5,{row % 5}.25" for row in range(30)]
    (tmp_path / "t.csv").write_text("\n".join(["y,a,b,z", *lines]))
    data = load_data("t.csv", given="a,goal.npy,b", columns="y,a,b,z")
    assert_lined_up(data, ["condition", "goal"])
    assert (data.columns, data.conditions["condition"].columns) == (("y", "z"), ("a", "b"))


def test_a_row_that_is_bad_on_any_side_leaves_all_of_them(files):
    rows, goals, starts = ROWS.copy(), GOALS.copy(), GOALS.copy()
    rows[[3, 9]], goals[[7, 9]], starts[[0, 7, 29]] = np.nan, np.inf, np.nan
    np.savez("bad.npz", paths=rows, goal=goals, step=np.arange(30))
    np.save("start.npy", starts)
    data = load_data("bad.npz", given="goal,step,start.npy", skip_bad=True)
    assert_lined_up(data, ["goal", "step", "start"], [row for row in range(30) if row not in (0, 3, 7, 9, 29)])
    with pytest.raises(InputError, match="skip_bad"):
        load_data("paths.npy", given="goal.npy,start.npy")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("goal.npy,noise.npy", "'noise', a name that an export needs"),
        ("goal.npy,sample.npy", "'sample', a name that an export needs"),
        ("goal.npy,label.npy", "'label'.*give --conditional"),
        ("goal.npy,both.h5:goal", "'goal', a name that another condition has"),
    ],
)
def test_a_reserved_or_repeated_name_is_refused(files, given, message):
    for name in ("noise", "sample", "label"):
        np.save(name, GOALS)
    with pytest.raises(InputError, match=message):
        load_data("paths.npy", given=given)


@pytest.mark.parametrize(
    ("rows", "dtype"),
    [
        (TOKENS + 2**40, "int64"),  # float32 would merge them.
        (TOKENS.astype(np.int32), "int32"),
        (TOKENS.astype(np.uint8), "uint8"),
        (TOKENS.astype(np.int16), "int64"),
        (TOKENS % 3 == 0, "bool"),
    ],
)
def test_integers_among_several_conditions_stay_integers_in_training_and_sampling(files, rows, dtype):
    np.savez("text.npz", paths=ROWS, goal=GOALS, text=rows)
    data = load_data("text.npz", given="goal,text")
    inputs = [Input(name, fit_condition(given)).schema() for name, given in data.conditions.items()]
    assert [one.dtype for one in inputs] == ["float32", dtype]
    for values in (data.inputs(np.arange(30)), read_conditions("text.npz", inputs)):
        np.testing.assert_array_equal(values["text"], rows, strict=True)
