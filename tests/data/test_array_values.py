"""Arrays and pictures keep their values: their shape, their contrast, their digits and their units."""

import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from dsrf import InputError, Run, evaluate_samples, load_data
from dsrf.data.condition_files import read_conditions
from dsrf.data.profiles import profile_of
from dsrf.data.samples import open_pictures
from dsrf.kinds import fit_condition
from dsrf.models.inputs import Input


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def npy(tmp_path):
    def save(rows):
        np.save(path := tmp_path / f"{len(list(tmp_path.iterdir()))}.npy", rows)
        return path

    return save


@pytest.fixture
def folder(tmp_path):
    def save(images, suffix="tif"):
        (path := tmp_path / f"scans{len(list(tmp_path.iterdir()))}").mkdir()
        for at, image in enumerate(images):
            Image.fromarray(image).save(path / f"{at:02}.{suffix}")
        return path

    return save


@pytest.mark.parametrize("shape", [(1, 900), (100, 6), (24, 6), (1, 40, 50), (60, 25, 3), (3, 3), (1, 1, 300)], ids=str)
@pytest.mark.parametrize("bounds", [(-1, 1), (0, 255)], ids=str)
def test_floats_in_a_range_of_pixels_but_of_another_shape_keep_every_value(npy, random, messages, shape, bounds):
    rows = random.uniform(*bounds, (6, *shape)).astype(np.float32)
    np.testing.assert_array_equal(load_data(npy(rows), max_size=32), rows)
    assert "data.kind=images" in messages[0]


def test_bytes_and_their_fractions_are_pictures_unless_they_are_strips(npy, random):
    pictures, strips = (random.integers(0, 256, (6, *shape), np.uint8) for shape in ((20, 30), (1, 500)))
    np.testing.assert_array_equal(load_data(npy(pictures / 255)), pictures[..., None])
    np.testing.assert_array_equal(load_data(npy(strips), max_size=32), strips)


def test_very_long_rows_are_sequences_unless_points_are_asked_for(npy, random):
    path = npy(rows := random.normal(size=(3, 40_000)).astype(np.float32))
    for kind, expected in ((None, "array"), ("points", "points")):
        data = load_data(path, kind=kind)
        assert data.kind == expected and np.array_equal(data, rows)


def test_a_row_past_the_limit_is_refused(tmp_path):
    np.lib.format.open_memmap(tmp_path / "x.npy", "w+", np.int8, (1, 257, 256, 256))
    with pytest.raises(InputError, match=r"16,842,752 values .* limit of 16,777,216"):
        load_data(tmp_path / "x.npy")


@pytest.mark.parametrize("widths", [(160, 160), (150, 160, 170)])
def test_long_pictures_keep_their_ends(folder, messages, widths):
    lines = [np.pad(np.zeros((24, width - 60), np.uint8), [(0, 0), (30, 30)], constant_values=255) for width in widths]
    data = load_data(path := folder(lines, "png"), max_size=32)
    assert data.row_shape == (12, 80, 1)
    assert (data[:][:, :, [0, 5, -6, -1]] == 255).all() and (data[:][:, :, 40] == 0).all()
    assert not any("cuts away" in text for text in messages)
    assert load_data(path, size=16)[:].max() == 0 and "cuts away more than half" in messages[-1]


RAMP = np.linspace(0, 1, 6 * 24 * 24).reshape(6, 24, 24)
DEEP = {
    "10 bits": ((RAMP * 1023).round().astype(np.uint16), "png"),
    "12 bits": ((RAMP * 4095).round().astype(np.uint16), "tif"),
    "14 bits": ((RAMP * 16383).round().astype(np.uint16), "png"),
    "thermal": ((30_000 + RAMP * 900).round().astype(np.uint16), "tif"),
    "signed": ((RAMP * 3000 - 1000).round().astype(np.int32), "tif"),
    "small floats": ((RAMP * 1e-3).astype(np.float32), "tif"),
}


@pytest.mark.parametrize("name", DEEP)
def test_deep_files_keep_their_contrast_on_one_scale(folder, messages, name):
    rows = load_data(folder(*DEEP[name]))[:]
    assert np.abs(rows[..., 0] - 255 * RAMP).max() < 0.7
    assert "data.pixel_range" in messages[0]


def test_a_hot_pixel_does_not_darken_the_scans_and_a_named_range_is_used(folder, messages):
    scans = DEEP["12 bits"][0].copy()
    scans[5, -1, -1] = 65535
    path = folder(scans)
    assert np.abs(load_data(path)[:][..., 0] - 255 * RAMP).max() < 0.6
    assert "clipped" in messages[0]
    np.testing.assert_array_equal(load_data(path, pixel_range=(0, 65535))[:][..., 0], (scans / 257).round())


@pytest.mark.parametrize(("white", "is_dark"), [(4095, True), (65535, False)])
def test_deep_colour_that_its_upper_bytes_leave_dark_gets_a_warning(saved, messages, white, is_dark):
    def chunk(name, content):
        return struct.pack(">I", len(content)) + name + content + struct.pack(">I", zlib.crc32(name + content))

    header, line = struct.pack(">IIBBBBB", 1, 1, 16, 2, 0, 0, 0), struct.pack(">B3H", 0, white, 0, 0)
    png = b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", zlib.compress(line)) + chunk(b"IEND", b"")
    assert load_data(saved(png))[0].tolist() == [[[white >> 8, 0, 0]]]
    assert any("are dark" in text for text in messages) == is_dark


def test_new_conditions_are_scaled_as_those_in_training_were(folder):
    scans = DEEP["12 bits"][0]
    training = load_data(folder(scans))
    schema = Input("condition", fit_condition(training)).schema()
    np.testing.assert_array_equal(read_conditions(str(folder(scans[:1])), [schema])["condition"], training[:1])


@pytest.mark.parametrize("rows", [RAMP * 0.01, RAMP * 0.02 - 0.01, 0.5 + RAMP / 50, (RAMP * 9).round()], ids=range(4))
def test_arrays_that_pixels_would_flatten_keep_their_values_or_are_stretched(npy, rows):
    np.testing.assert_array_equal(load_data(path := npy(rows)), rows.astype(np.float32))
    stretched = load_data(path, kind="images")[:][..., 0]
    assert np.abs(stretched - 255 * (rows - rows.min()) / np.ptp(rows)).max() < 0.51


def test_twelve_bits_in_an_array_keep_their_contrast(npy):
    assert np.abs(load_data(npy(DEEP["12 bits"][0]))[:][..., 0] - 255 * RAMP).max() < 0.6


@pytest.mark.parametrize(("black", "white"), [(-1, 1), (0, 1), (0, 255)])
@pytest.mark.parametrize(("low", "high"), [(-0.02, 1.02), (-0.1, 1.0), (0.05, 0.45)])
def test_samples_to_score_are_clipped_and_never_stretched(npy, random, black, white, low, high):
    shares = random.uniform(low, high, (5, 3, 8, 8))
    rows = open_pictures(npy(black + shares * (white - black)), None)
    np.testing.assert_array_equal(rows, (255 * shares.clip(0, 1)).round().transpose(0, 2, 3, 1))


def test_raw_samples_score_as_their_bytes_do_at_a_size_past_the_presets(npy, random, tmp_path):
    real, raw = npy(random.integers(0, 256, (12, 40, 40, 1), np.uint8)), random.uniform(-1.1, 1.1, (12, 1, 40, 40))
    run, settings = Run(tmp_path / "run", "cpu"), {"data.path": str(real), "eval.features": "pixels"}
    expected = evaluate_samples(run, npy(((raw.clip(-1, 1) + 1) * 127.5).round().astype(np.uint8)), settings)[0].value
    for named in ({}, {"data.pixel_range": [-1, 1]}):
        assert evaluate_samples(run, npy(raw), settings | named)[0].value == expected


def test_a_range_named_for_samples_leaves_bytes_alone(npy, images):
    np.testing.assert_array_equal(open_pictures(path := npy(images), (-1, 1)), images)
    np.testing.assert_array_equal(load_data(path, pixel_range=(-1, 1)), images)
    np.testing.assert_array_equal(open_pictures(npy(images / 63.75 - 2), (-2, 2)), images)


@pytest.mark.parametrize(("shape", "channels"), [((3,), None), ((3, 20), "first"), ((20, 3), "last")], ids=str)
@pytest.mark.parametrize("spikes", [[1e6], [-9999], [1e3, 1e9, -500]], ids=str)
def test_outliers_are_named_and_clipped_to_the_rest_of_their_channel(npy, random, messages, shape, channels, spikes):
    rows = 5 * random.normal(size=(400, *shape)).astype(np.float32)
    channel = (rows if channels != "last" else rows.swapaxes(1, 2)).reshape(400, 3, -1)[:, 1]
    channel[7 : 7 + len(spikes), 0] = 0
    low, high = channel.min(), channel.max()
    channel[7 : 7 + len(spikes), 0] = spikes
    path = npy(rows)
    np.testing.assert_array_equal(load_data(path, channels=channels), rows)
    channel[:] = channel.clip(low, high)
    np.testing.assert_array_equal(load_data(path, channels=channels, typed=True), rows)
    assert (
        f"outlier {spikes[0]:g} in row 7 (counting from 0), {'channel 1' if channels else 'column 2'}" in messages[-1]
    )


def test_heavy_tails_rare_events_and_second_modes_are_no_outliers(npy, random, messages):
    columns = [
        random.lognormal(0, 2, 3000),
        random.standard_t(3, 3000),
        (random.random(3000) < 0.003) * random.exponential(50, 3000),
        random.normal(size=3000) + 1e4 * (random.random(3000) < 0.05),
    ]
    rows = np.stack(columns, axis=1).astype(np.float32)
    np.testing.assert_array_equal(load_data(npy(rows), typed=True), rows)
    assert not messages


@given(st.integers(1, 300), st.integers(1, 40), st.integers(0, 99))
def test_a_profile_does_not_depend_on_the_blocks(count, blocks, seed):
    rows = np.random.default_rng(seed).normal(size=(count, 2, 3))
    low, high = rows.min(axis=(0, 2)), rows.max(axis=(0, 2))
    rows = np.insert(rows, at := seed % count, [[0, 0, 0], [0, 1e7, 0]], axis=0)
    profile = profile_of(filter(len, np.array_split(rows, blocks)), count + 1)
    if count >= 19:
        assert profile.outliers == [(at, 1, 1e7)]
        np.testing.assert_array_equal([profile.low, profile.high], [low, high])
    else:
        assert not profile.outliers and profile.high[1] == 1e7


@pytest.mark.parametrize(
    ("offset", "spread", "dtype", "kept"),
    [
        (1.7e9, 60, "f8", "f8"),
        (1.7e12, 6e4, "i8", "f8"),
        (-37.77, 1e-5, "f8", "f8"),
        (1.7e9, 3e7, "f8", "f4"),
        (280, 30, "f8", "f4"),
        (0.1, 1e-16, "f8", "f4"),
        (1.7e9, 1000, "f4", "f4"),
    ],
)
def test_rows_are_float64_only_where_float32_would_erase_a_column(npy, random, offset, spread, dtype, kept):
    rows = (random.random((50, 2)) * [spread, 100] + [offset, 0]).astype(dtype)
    found = load_data(npy(rows))[:]
    assert found.dtype == kept and np.array_equal(found, rows.astype(kept))


def netcdf(path, stored, **attributes):
    with h5py.File(path, "w") as file:
        file["t2m"], file["lat"] = stored, np.arange(stored.shape[1], dtype="f4")
        file["t2m"].attrs.update(attributes)
    return path


@pytest.mark.parametrize(
    ("dtype", "scale", "offset", "more"),
    [("i2", 0.002, 280.0, {"_FillValue": np.int16([-32767])}), (">i2", 0.01, 0, {}), ("u1", 1 / 254, 0, {})],
)
def test_netcdf_gives_its_values_in_physical_units(tmp_path, random, dtype, scale, offset, more):
    stored = random.integers(0, 255, (6, 8, 8)).astype(dtype)
    path = netcdf(tmp_path / "a.nc", stored, scale_factor=[scale], add_offset=[offset], **more)
    np.testing.assert_allclose(load_data(path), stored * scale + offset, rtol=1e-7)


def test_netcdf_bytes_may_be_unsigned(tmp_path):
    path = netcdf(tmp_path / "a.nc", np.int8([[1, -2], [-128, 3]]), _Unsigned=np.bytes_("true"), scale_factor=0.5)
    assert load_data(path)[:].tolist() == [[0.5, 127], [64, 1.5]]


@pytest.mark.parametrize(
    ("dtype", "mark", "attributes"),
    [
        ("f4", -9999, {"_FillValue": np.float32(-9999)}),
        ("f4", 1e20, {"missing_value": 1e20}),
        ("i2", -32767, {"_FillValue": np.int16(-32767), "scale_factor": 1.0}),
        ("i2", 999, {"_FillValue": np.int16(-1), "valid_range": np.int16([0, 500])}),
    ],
)
def test_netcdfs_missing_values_are_refused_or_left_out(tmp_path, dtype, mark, attributes):
    stored = (280 + np.arange(60)).reshape(5, 3, 4).astype(dtype)
    stored[3, 1, 1] = mark
    with pytest.raises(InputError, match=r"missing value.* in row 3"):
        load_data(path := netcdf(tmp_path / "a.nc", stored, **attributes))
    np.testing.assert_array_equal(load_data(path, skip_bad=True), stored[[0, 1, 2, 4]])


def test_a_mask_in_every_row_is_not_to_be_skipped(tmp_path):
    with pytest.raises(InputError, match="Fill those cells"):
        load_data(netcdf(tmp_path / "a.nc", np.float32([[1, -9], [2, -9]]), _FillValue=np.float32(-9)))


def test_formats_that_are_not_read_get_advice_that_suits_them(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"x": np.eye(3)})
    with pytest.raises(InputError, match=r"from MATLAB.*scipy\.io\.loadmat"):
        load_data(tmp_path / "a.mat")
    with scipy.io.netcdf_file(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 3)
    with pytest.raises(InputError, match="nccopy -k nc4"):
        load_data(tmp_path / "a.nc")


def test_the_first_edition_gives_the_rows_that_stored_runs_were_trained_on(tmp_path, npy, folder, random):
    scans, wave = DEEP["12 bits"][0], random.uniform(-1, 1, (4, 1, 99))
    np.testing.assert_array_equal(load_data(folder(scans), edition=1)[:][..., 0], (scans / 257).round())
    assert load_data(npy(wave), max_size=32, edition=1).row_shape == (1, 1, 1)
    packed = netcdf(tmp_path / "a.nc", stored := np.int16([[1, 2], [3, -9]]), scale_factor=0.1, _FillValue=-9)
    np.testing.assert_array_equal(load_data(packed, edition=1), stored)
    rows = np.stack([1_700_000_000 + np.arange(40), [*range(39), 10**6]], axis=1)
    old = load_data(npy(rows), typed=True, edition=1)
    assert old.fingerprint == type(old).from_array(rows).fingerprint and not old.whole
