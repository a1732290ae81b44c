import gzip
import io
import struct

import numpy as np
import pytest

from dsrf.data import load_data
from dsrf.errors import InputError


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def npz(**arrays):
    stream = io.BytesIO()
    np.savez_compressed(stream, **arrays)
    return stream.getvalue()


def idx(array, code=8):
    return struct.pack(f">HBB{array.ndim}I", 0, code, array.ndim, *array.shape) + array.tobytes()


FORMS = {
    "as it is": lambda x: x,
    "channels first": lambda x: x.transpose(0, 3, 1, 2).copy(),
    "fortran order": np.asfortranarray,
    "0 to 1": lambda x: x / 255,
    "-1 to 1": lambda x: (x / 127.5 - 1).astype(np.float16),
    "0 to 255": lambda x: x.astype(">f4"),
    "int64": lambda x: x.astype(np.int64),
    "16-bit": lambda x: x.astype(np.uint16) * 257,
    "opaque alpha": lambda x: np.concatenate([x, np.full_like(x[..., :1], 255)], axis=3),
}


@pytest.mark.parametrize("pack", [npy, lambda x: npz(x=x), lambda x: gzip.compress(npy(x), 1)])
@pytest.mark.parametrize("form", FORMS)
def test_images_in_any_form_give_the_same_bytes(images, saved, form, pack):
    dataset = load_data(saved(pack(FORMS[form](images))))
    assert dataset[0].dtype == np.uint8
    assert np.array_equal(dataset, images)


def test_grey_images_gain_a_channel_axis_and_can_be_cropped(images, saved):
    assert np.array_equal(load_data(saved(npy(images[..., 0])), crop=8), images[:, 12:20, 12:20, :1])


def test_points_stay_in_their_own_units(saved):
    points = np.array([[1, 2000, 3], [-4, 5000, 6]])
    dataset = load_data(saved(npy(points)), columns=[2, 1])
    assert (dataset.kind, dataset[0].dtype) == ("points", np.float32)
    assert np.array_equal(dataset, points[:, [1, 0]])
    assert load_data(saved(npy(np.arange(3.0)))).row_shape == (1,)


def test_an_npz_gives_its_training_rows_with_their_own_labels(images, saved):
    labels = np.array([7, 3, 3, 7, 9])
    path = saved(npz(x_test=images[5:], y_test=labels[::-1], x_train=images[:5], y_train=labels))
    dataset = load_data(path)
    assert np.array_equal(dataset, images[:5])
    assert (dataset.labels.tolist(), dataset.classes) == ([1, 0, 0, 1, 2], ("3", "7", "9"))
    assert [entry.what for entry in dataset.skipped] == ["x_test.npy", "y_test.npy"]
    assert load_data(path, array="x_test").labels.tolist() == [2, 1, 0, 0, 1]


@pytest.mark.parametrize("value", [np.nan, -np.inf, 1e300])
def test_a_row_that_is_not_finite_is_named_or_skipped_with_its_label(saved, value):
    points = np.arange(8.0).reshape(4, 2)
    points[2, 1] = value
    path = saved(npz(points=points, labels=[0, 1, 0, 1]))
    with pytest.raises(InputError, match=r"row 2 .*data\.skip_bad"):
        load_data(path)
    dataset = load_data(path, skip_bad=True)
    assert np.array_equal(dataset, points[[0, 1, 3]])
    assert (dataset.labels.tolist(), dataset.skipped[0].what) == ([0, 1, 1], "row 2")


@pytest.mark.parametrize(
    ("content", "setting", "value", "shape"),
    [
        (npy(np.zeros((2, 3, 8, 3), np.uint8)), "channels", "first", (8, 3, 3)),
        (npz(a=np.zeros((2, 3)), b=np.zeros((2, 4))), "array", "b", (4,)),
        (npz(x=np.zeros(3), y=np.zeros(3)), "array", "y", (1,)),
    ],
    ids=range(3),
)
def test_an_ambiguous_file_names_the_setting_that_settles_it(saved, content, setting, value, shape):
    path = saved(content)
    with pytest.raises(InputError, match=f"--set data.{setting}="):
        load_data(path)
    assert load_data(path, **{setting: value}).row_shape == shape


@pytest.mark.parametrize("bounds", [(-2, 2), (0, 1.1)])
def test_floats_in_no_range_of_pixels_are_images_only_if_their_range_is_named(saved, bounds):
    path = saved(npy(np.linspace(*bounds, 128).reshape(2, 8, 8)))
    with pytest.raises(InputError, match=r"--set data\.pixel_range="):
        load_data(path, size=8)
    assert (load_data(path).row_shape, load_data(path, pixel_range=bounds).row_shape) == ((8, 8), (8, 8, 1))


REFUSED = {
    "cut off": npy(np.zeros((9, 2)))[:-8],
    "cut off or damaged": npz(x=np.zeros((9, 2)))[:-30],
    "pickled Python objects": npy(np.array([{}, []], object)),
    "is empty": npy(np.zeros((0, 2))),
    "real numbers": npy(np.zeros((3, 2), complex)),
    "looks like one image": npy(np.zeros((32, 32, 3), np.uint8)),
    "past the limit of 1.0 TiB": struct.pack(">4I", 0x803, 2**31, 2**31, 2**31),
    "200 times": gzip.compress(struct.pack(">4I", 0x803, 2**20, 100, 100)),
    "header is too long": b"\x93NUMPY\x02\x00\xff\xff\xff\xff{",
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_files_are_refused_by_name(saved, message):
    with pytest.raises(InputError, match=f"bad.bin.*{message}"):
        load_data(saved(REFUSED[message], "bad.bin"))


def test_a_folder_of_idx_files_gives_the_training_images_and_labels(images, write_tree, tmp_path):
    grey, labels = images[..., 0], np.arange(10, dtype=np.uint8) % 2
    files = {
        "raw/t10k-images-idx3-ubyte.gz": gzip.compress(idx(grey[:3])),
        "raw/t10k-labels-idx1-ubyte.gz": gzip.compress(idx(labels[:3])),
        "raw/train-images-idx3-ubyte": idx(grey),
        "raw/train-images-idx3-ubyte.gz": gzip.compress(idx(grey)),
        "raw/train-labels-idx1-ubyte.gz": gzip.compress(idx(labels)),
    }
    write_tree(tmp_path, files)
    for path in (tmp_path, tmp_path / "raw/train-images-idx3-ubyte.gz"):
        dataset = load_data(path)
        assert np.array_equal(dataset, grey[..., None])
        assert np.array_equal(dataset.labels, labels)
    assert len(load_data(tmp_path, array="t10k")) == 3
    with pytest.raises(InputError, match="only labels"):
        load_data(tmp_path / "raw/train-labels-idx1-ubyte.gz")

    (tmp_path / "raw/train-labels-idx1-ubyte.gz").write_bytes(idx(labels[:9]))
    with pytest.raises(InputError, match="10 rows but 9 labels"):
        load_data(tmp_path / "raw/train-images-idx3-ubyte.gz")


def test_idx_numbers_are_big_endian(saved):
    points = np.array([[1.5, -2], [300, 4]])
    assert np.array_equal(load_data(saved(idx(points.astype(">f8"), code=0x0E))), points)
