import csv
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image

from dsrf.errors import DsrfError, InputError
from dsrf.progress import Message, reporting_to
from dsrf_export import write_samples
from dsrf_export.writers.forms import form_of


def images(count=10, channels=3):
    return np.random.default_rng(0).integers(0, 255, (count, 4, 6, channels), dtype=np.uint8)


def points(count=10, size=2):
    return np.random.default_rng(0).standard_normal((count, size), dtype=np.float32)


def write(rows, out, **options):
    return write_samples((rows[start : start + 3] for start in range(0, len(rows), 3)), len(rows), out, **options)


@pytest.mark.parametrize("rows", [images(), images().transpose(0, 2, 1, 3), np.asfortranarray(points())])
def test_arrays_read_back(tmp_path, rows):
    with np.load(write(rows, tmp_path / "rows.npz")) as archive:
        np.testing.assert_array_equal(archive["samples"], rows, strict=True)
    np.testing.assert_array_equal(np.load(write(rows, tmp_path / "new" / "rows.NPY")), rows, strict=True)


@given(rows=arrays(np.float32, (5, 2), elements=st.floats(width=32)))
def test_a_table_keeps_every_bit(tmp_path_factory, rows):
    path = write(rows, tmp_path_factory.getbasetemp() / "bits.csv", overwrite=True)
    assert path.read_bytes().startswith(b"x0,x1\r\n")
    np.testing.assert_array_equal(np.loadtxt(path, np.float32, delimiter=",", skiprows=1), rows)


def test_a_header_is_safe_in_a_spreadsheet(tmp_path):
    columns = ["=1+1", "+a", "-b", "@c", "\t=d", 'size, "mm"', "höhe"]
    path = write(points(size=7), tmp_path / "rows.csv", columns=columns)
    with path.open(encoding="utf-8-sig", newline="") as file:
        assert next(csv.reader(file)) == ["'=1+1", "'+a", "'-b", "'@c", "'\t=d", 'size, "mm"', "höhe"]


@pytest.mark.parametrize(("first", "marked"), [("höhe", True), ("ID", True), ("mass", False)])
def test_a_byte_order_mark_comes_only_where_excel_needs_it(tmp_path, first, marked):
    path = write(points(), tmp_path / "rows.csv", columns=[first, "y"])
    assert path.read_bytes().startswith(b"\xef\xbb\xbf") == marked


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_a_folder_holds_each_image_in_name_order(tmp_path, channels):
    rows = images(12, channels)
    files = sorted(write(rows, tmp_path / "pictures").iterdir())
    np.testing.assert_array_equal([np.atleast_3d(Image.open(file)) for file in files], rows)


def test_overwriting_a_folder_removes_old_samples_and_nothing_else(tmp_path):
    (tmp_path / "holiday.png").write_text("mine")
    write(images(5), tmp_path)
    write(images(2), tmp_path, overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["holiday.png", "sample-000000.png", "sample-000001.png"]


@pytest.mark.parametrize("channels", [1, 3])
def test_a_grid_enlarges_tiny_images_without_blending(tmp_path, channels):
    rows = images(4, channels)
    grid = np.atleast_3d(Image.open(write(rows, tmp_path / "grid.png")))
    assert grid.shape[1] > 600
    shown = grid[(grid != 255).any(axis=(1, 2))][:, (grid != 255).any(axis=(0, 2))]
    zoom = len(shown) // 8
    expected = np.vstack([np.hstack(rows[:2]), np.hstack(rows[2:])])
    np.testing.assert_array_equal(shown, expected.repeat(zoom, 0).repeat(zoom, 1))


def test_a_grid_draws_no_more_than_it_shows_and_says_so(tmp_path):
    batches, events = iter([images(512)] * 10), []
    with reporting_to(events.append):
        write_samples(batches, 5120, tmp_path / "grid.png")
    assert len(list(batches)) == 8
    assert any(isinstance(event, Message) and "first 1,024 of 5,120" in event.text for event in events)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("count", "size"), [(200, 1), (200, 2), (200, 5), (1, 5)])
def test_points_are_plotted(tmp_path, count, size):
    rows = points(count, size)
    rows[1:2] = np.nan
    path = write(rows, tmp_path / "plot.png", columns=[r"$\cost$", "高さ", "c", "d", "e"][:size])
    red, _, blue = np.asarray(Image.open(path).convert("RGB"), int).T
    assert (blue - red > 50).sum() > 10 * count


@pytest.mark.parametrize(("rows", "library"), [(images(), "PIL"), (points(), "matplotlib")])
def test_a_picture_names_the_package_that_a_bare_install_lacks(tmp_path, monkeypatch, rows, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match="pip install"):
        write(rows, tmp_path / "picture.png")


def test_an_arrays_picture_names_it_too(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(InputError, match="pip install matplotlib"):
        form_of({"name": "array"}).write(iter([np.zeros((2, 8, 2))]), 2, tmp_path / "picture.png", False)


@pytest.mark.parametrize("name", ["rows.npy", "rows.npz", "grid.png", "folder"])
def test_a_failure_leaves_the_old_samples_and_no_litter(tmp_path, name):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    def interrupted():
        yield images(3)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_samples(interrupted(), 10, tmp_path / name)
    assert not contents()
    write(images(), tmp_path / name)
    before = contents()
    with pytest.raises(InputError, match="--overwrite"):
        write(images(2), tmp_path / name)
    with pytest.raises(DsrfError, match="ended after 3 of 10"):
        write_samples([images(3)], 10, tmp_path / name, overwrite=True)
    assert contents() == before


@pytest.mark.parametrize(
    ("rows", "name", "message"),
    [
        (images(), "rows.csv", "are images"),
        (points(), "folder", "are points"),
        (images(channels=5), "grid.png", "5 channels"),
        (images(), "grid.jpg", "'.jpg'"),
        (images(0), "rows.npy", "at least 1"),
        (images(), "file", "a file has that name"),
        (images(), "file/rows.npy", "Cannot write"),
        (images(), "file/folder", "Cannot write"),
        (images(), "folder.npy", "is a folder"),
    ],
)
def test_a_form_that_does_not_fit_is_refused(tmp_path, rows, name, message):
    (tmp_path / "file").touch()
    (tmp_path / "folder.npy").mkdir()
    with pytest.raises(InputError, match=message):
        write(rows, tmp_path / name, overwrite=True)
