import fcntl

import h5py
import numpy as np
import pytest
import safetensors.numpy
import safetensors.torch
import torch
from scipy.ndimage import gaussian_filter

import dsrf
from dsrf import InputError, load_data
from dsrf.data import paging

RANDOM = np.random.default_rng(0)
ROWS = (5 * RANDOM.standard_normal((40, 4, 6, 9))).astype(np.float32)


def smooth(shape, axes):
    widths = [2 * (axis in axes) for axis in range(len(shape))]
    return 100 * gaussian_filter(RANDOM.standard_normal((20, *shape)), (0, *widths))


@pytest.mark.parametrize(
    ("shape", "smooth_axes", "channels"),
    [
        ((50, 2), (0,), "last"),
        ((2, 50), (1,), "first"),
        ((12, 30), (1,), "first"),
        ((20, 30), (0,), "last"),
        ((20, 30), (0, 1), "none"),
        ((16, 20, 20), (1, 2), "first"),
        ((8, 32, 32), (), "first"),
        ((12, 12, 12), (0, 1, 2), "none"),
        ((8, 8, 8, 2), (0, 1, 2), "last"),
    ],
)
def test_the_channels_are_the_axis_along_which_neighbours_are_unalike(tmp_path, shape, smooth_axes, channels):
    np.save(tmp_path / "x.npy", rows := smooth(shape, smooth_axes))
    data = load_data(tmp_path / "x.npy")
    assert (data.kind, data.channels) == ("array", channels)
    np.testing.assert_array_equal(data[:], rows.astype(np.float32))


def test_what_could_be_pixels_stays_pixels_and_each_reading_names_the_other(tmp_path):
    np.save(tmp_path / "small.npy", np.tanh(ROWS))
    np.save(tmp_path / "large.npy", ROWS)
    pixels, latents = (dsrf.describe(tmp_path / name) for name in ("small.npy", "large.npy"))
    assert pixels["kind"] == "images" and "data.kind=array" in " ".join(pixels["notes"])
    assert latents["kind"] == "array" and "data.kind=images" in " ".join(latents["notes"])
    np.testing.assert_array_equal(load_data(tmp_path / "small.npy", kind="array")[:], np.tanh(ROWS))
    with pytest.raises(InputError, match="pixel_range"):
        load_data(tmp_path / "large.npy", kind="images")


def test_moving_the_channels_makes_it_other_data(tmp_path):
    np.save(tmp_path / "x.npy", ROWS)
    assert len({load_data(tmp_path / "x.npy", channels=side).fingerprint for side in ("first", "last", "none")}) == 3


@pytest.mark.parametrize(
    "storage", [{}, {"chunks": (7, 2, 3, 9)}, {"compression": "gzip", "shuffle": True}, {"dtype": ">f8"}], ids=str
)
def test_hdf5_gives_the_rows_that_numpy_does(tmp_path, storage):
    np.savez(tmp_path / "x.npz", x=ROWS, labels=np.arange(40) % 3)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("train/fields", data=ROWS, **storage)
        file["train/labels"], file["version"] = np.arange(40) % 3, 2
        file["elsewhere"] = h5py.ExternalLink("absent.h5", "/x")
    assert load_data(tmp_path / "x.h5").fingerprint == load_data(tmp_path / "x.npz").fingerprint


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_safetensors_gives_the_values_that_pytorch_does(tmp_path, dtype):
    rows = torch.from_numpy(ROWS).to(dtype)
    safetensors.torch.save_file({"latents": rows, "step": torch.zeros(3)}, tmp_path / "x.safetensors")
    np.testing.assert_array_equal(load_data(tmp_path / "x.safetensors")[:], rows.float().numpy())
    assert dsrf.describe(tmp_path / "x.safetensors")["kind"] == "array"


@pytest.mark.parametrize("name", ["x.h5", "x.safetensors"])
def test_a_file_that_is_cut_off_is_refused(tmp_path, name):
    safetensors.numpy.save_file({"x": ROWS}, tmp_path / "x.safetensors")
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = ROWS
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-100])
    with pytest.raises(InputError, match="cut off or damaged"):
        load_data(tmp_path / name)


@pytest.mark.parametrize(
    ("storage", "message"),
    [
        ({"shape": (10**6, 10**4), "chunks": (1, 100)}, "expands from"),
        ({"shape": (4, 4), "external": [("other.bin", 0, 64)]}, "in other files"),
        ({"shape": (0, 4)}, "is empty"),
    ],
)
def test_hdf5_that_claims_what_it_does_not_hold_is_refused(tmp_path, storage, message):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", dtype="f4", **storage)
    with pytest.raises(InputError, match=message):
        load_data(tmp_path / "x.h5")


def test_a_large_map_gives_the_same_rows_though_its_pages_are_let_go(tmp_path, monkeypatch):
    monkeypatch.setattr(paging, "_SMALL_BYTES", 100)
    np.save(tmp_path / "x.npy", ROWS)
    mapped, rows = np.load(tmp_path / "x.npy", mmap_mode="r"), RANDOM.integers(40, size=50)
    np.testing.assert_array_equal(paging.copy_rows(mapped, rows), ROWS[rows])
    private = np.load(tmp_path / "x.npy", mmap_mode="c")
    private[0] = 7
    assert all((paging.copy_rows(private, 0) == 7).all() for _ in range(2))


def test_hdf5_is_read_despite_a_name_and_a_type_that_python_lacks(tmp_path):
    rows = np.random.default_rng(0).normal(size=(20, 8, 2)).astype(np.float32)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file[b"gr\xf6\xdfe"] = rows
        h5py.h5d.create(file.id, b"when", h5py.h5t.UNIX_D32LE, h5py.h5s.create_simple((3,)))
    assert np.array_equal(load_data(tmp_path / "a.h5", array="größe")[:], rows)
    with pytest.raises(InputError, match="numbers"):
        load_data(tmp_path / "a.h5", array="when")


def test_hdf5_is_read_after_a_block_of_the_users_unless_that_is_matlabs(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=1024) as file:
        file["x"] = ROWS
        file.create_dataset("unwritten", (40, 3), "f4", fillvalue=7)
    assert np.array_equal(load_data(tmp_path / "a.h5", array="x")[:], ROWS)
    assert (load_data(tmp_path / "a.h5", array="unwritten")[:] == 7).all()
    (tmp_path / "a.mat").write_bytes(b"MATLAB" + (tmp_path / "a.h5").read_bytes()[6:])
    with pytest.raises(InputError, match="axes in reverse"):
        load_data(tmp_path / "a.mat")


def test_hdf5_that_is_still_being_written_is_not_called_damaged(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = ROWS
    with (tmp_path / "a.h5").open("rb") as writer:
        fcntl.flock(writer, fcntl.LOCK_EX)
        with pytest.raises(InputError, match="open for writing"):
            load_data(tmp_path / "a.h5")
