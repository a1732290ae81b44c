import h5py
import numpy as np
import pytest
from PIL import Image

from dsrf import InputError, load_data
from dsrf.data.condition_files import read_conditions

ROWS = np.arange(30, dtype=np.float32)[:, None, None] * np.ones((8, 2), np.float32)
GOALS = np.stack([np.arange(30.0), -np.arange(30.0)], axis=1)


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
    np.testing.assert_array_equal(rows[:][:, 0, 0], np.floor(rows.given[:][:, 0]))
    assert rows.row_shape == (8, 2) and not rows.skipped


def test_other_conditions_make_other_data(files):
    np.save("other.npy", GOALS[::-1])
    assert len({load_data("paths.npy", given=given).fingerprint for given in (None, "goal.npy", "other.npy")}) == 3


def test_bad_rows_on_either_side_take_their_partners_with_them(files):
    rows, goals = ROWS.copy(), GOALS.copy()
    rows[3], goals[7] = np.nan, np.inf
    np.savez("bad.npz", paths=rows, goal=goals)
    data = load_data("bad.npz", given="goal", skip_bad=True)
    assert data[:][:, 0, 0].tolist() == data.given[:][:, 0].tolist() == [row for row in range(30) if row not in (3, 7)]


def test_a_condition_in_the_range_of_pixels_keeps_its_values(files):
    np.save("mask.npy", mask := np.random.default_rng(0).random((30, 6, 6), np.float32))
    np.testing.assert_array_equal(load_data("paths.npy", given="mask.npy").given[:], mask)


def test_columns_are_named_as_the_source_numbers_them(tmp_path):
    lines = [f"{row},{row % 7}.5,{'ab'[row % 2]},note {row} here" for row in range(60)]
    (tmp_path / "t.csv").write_text("\n".join(["index,size,kind,text", *lines]))
    by_position, by_name = (load_data(tmp_path / "t.csv", typed=True, given=given) for given in ("3", "kind"))
    assert by_position.given.columns == ("kind",) and by_position.fingerprint == by_name.fingerprint
    with pytest.raises(InputError, match="'text', which is neither a file nor a column"):
        load_data(tmp_path / "t.csv", typed=True, given="text")


def test_plain_points_lose_the_columns_that_they_are_given(files):
    data = load_data("goal.npy", given="2")
    np.testing.assert_array_equal(np.concatenate([data[:], data.given[:]], axis=1), GOALS)


def test_images_pair_by_name_whatever_their_suffix_and_are_cut_alike(tmp_path):
    large = pictures(tmp_path / "large", ["a/10.png", "a/200.png", "b/10.bmp", "b/90.png"], (32, 16))
    small = pictures(tmp_path / "small", ["a/10.bmp", "a/200.bmp", "b/10.png", "b/90.bmp"], (8, 4))
    data = load_data(large, given=str(small), size=8)
    assert data.given.row_shape == (4, 4, 1)
    assert data[:][:, 0, 0, 0].tolist() == data.given[:][:, 0, 0, 0].tolist() == [10, 200, 10, 90]


def test_an_image_without_its_partner_is_named_or_left_out(tmp_path):
    large = pictures(tmp_path / "large", ["1.png", "2.png", "3.png"], (8, 8))
    small = pictures(tmp_path / "small", ["1.png", "3.png", "4.png"], (4, 4))
    with pytest.raises(InputError, match="2 in large has no partner of that name in small; 2 image"):
        load_data(large, given=str(small))
    data = load_data(large, given=str(small), skip_bad=True)
    assert data[:][:, 0, 0, 0].tolist() == data.given[:][:, 0, 0, 0].tolist() == [1, 3]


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
    space = {"schema": [{"name": name, "type": "category", "levels": known} for name, known in levels.items()]}
    (tmp_path / "given.csv").write_text(text)
    found = read_conditions(str(tmp_path / "given.csv"), space)
    assert {name: cells.tolist() for name, cells in found.items()} == {
        "column 2": ["f", "m"],
        "column 3": ["rich", "poor"],
    }
