"""Episodes in each format, and the windows that are cut from them."""

import io
import json
import shlex
import shutil
import sys
from functools import partial

import h5py
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from pyarrow import parquet
from typer.testing import CliRunner

import dsrf
from dsrf.pipeline.datasets import Split
from dsrf.workers import split
from dsrf_cli.main import app

av, zarr = pytest.importorskip("av"), pytest.importorskip("zarr")

LENGTHS = [9, 2, 12, 1, 7]
WINDOWS = {"target": "action", "given": "state,camera", "history": 3, "horizon": 4}


def recorded(lengths=LENGTHS):
    random, steps = np.random.default_rng(0), sum(lengths)
    shades = (40 + 37 * np.arange(steps) % 170).astype(np.uint8)
    camera = np.broadcast_to(shades[:, None, None, None], (steps, 16, 32, 3)) + np.uint8([0, 20, 40])
    return {
        "state": random.random((steps, 3), np.float32),
        "action": random.random((steps, 2), np.float32),
        "camera": camera,
    }


def each_episode(fields, lengths):
    parts = {name: np.split(rows, np.cumsum(lengths)[:-1]) for name, rows in fields.items()}
    return [{name: rows[at] for name, rows in parts.items()} for at in range(len(lengths))]


def as_npz(path, fields, lengths=LENGTHS):
    np.savez(path := path.with_suffix(".npz"), **{"episode_ends": np.cumsum(lengths), **fields})
    return path


def as_hdf5(path, fields, lengths=LENGTHS):
    with h5py.File(path, "w") as file:
        file["meta/episode_ends"] = np.cumsum(lengths)
        for name, rows in fields.items():
            # Frames as PyTorch has them.
            rows = np.moveaxis(rows, -1, 1) / 255 if name == "camera" else rows.astype(np.float64)
            file.create_dataset(f"data/{name}", data=rows, compression="gzip")
    return path


def as_zarr(path, fields, lengths=LENGTHS, version=2):
    group = zarr.open_group(path, mode="w", zarr_format=version)
    group.create_array("meta/episode_ends", data=np.cumsum(lengths))
    for name, rows in fields.items():
        group.create_array(f"data/{name}", data=rows.astype(np.float32), chunks=(4, *rows.shape[1:]))
    return path


def as_robomimic(path, fields, lengths=LENGTHS):
    with h5py.File(path, "w") as file:
        for at, episode in enumerate(each_episode(fields, lengths), 8):  # demo_10 sorts before demo_8.
            for name, rows in episode.items():
                file[f"data/demo_{at}/{'' if name == 'action' else 'obs/'}{name}"] = rows
            file[f"data/demo_{at}/actions"] = episode["action"]
            file[f"data/demo_{at}/next_obs/state"] = episode["state"] + 1
        file["mask/train"] = np.array([b"demo_8"])
    return path


def write_video(path, frames):
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(path, "w") as container:
        stream = container.add_stream("mpeg4", 30, width=32, height=16, gop_size=4, qmax=2)
        for frame in (*map(av.VideoFrame.from_ndarray, frames), None):
            container.mux(stream.encode(frame))


def png(frame):
    Image.fromarray(frame).save(content := io.BytesIO(), "png")
    return {"bytes": content.getvalue(), "path": "frame.png"}


def as_lerobot(path, fields, lengths=LENGTHS, layout=3, frames="video"):
    features = {name: {"dtype": "float32", "shape": rows.shape[1:], "names": None} for name, rows in fields.items()}
    features["camera"]["dtype"], features["action"]["names"] = frames, {"motors": ["pan", "lift"]}
    video = {
        2: "videos/{episode_chunk}/{video_key}/{episode_index}.mp4",
        3: "videos/{video_key}/{chunk_index}/{file_index}.mp4",
    }
    info = {"codebase_version": f"v{layout}.0", "fps": 30, "chunks_size": 2, "total_frames": sum(lengths)}
    for folder in ("data/chunk-000", "meta/episodes/chunk-000"):
        (path / folder).mkdir(parents=True)
    (path / "meta/info.json").write_text(json.dumps(info | {"features": features, "video_path": video[layout]}))
    episodes, places = each_episode(fields, lengths), []
    for file, members in enumerate(split(range(len(lengths)), 3 if layout == 3 else 1)):
        rows = {name: np.concatenate([episodes[at][name] for at in members]) for name in fields}
        own, camera = [lengths[at] for at in members], rows.pop("camera")
        table = {name: values.tolist() for name, values in rows.items()} | {"episode_index": np.repeat(members, own)}
        table |= {"camera": list(map(png, camera))} if frames == "image" else {}
        parquet.write_table(pa.table(table), path / f"data/chunk-000/file-{file:03}.parquet")
        numbers = {"episode_chunk": file // 2, "episode_index": file, "chunk_index": 0, "file_index": file}
        write_video(path / video[layout].format(video_key="camera", **numbers), camera)
        places += [(at, 0, file, start / 30) for at, start in zip(members, np.cumsum([0, *own]), strict=False)]
    names = ["episode_index", *(f"videos/camera/{key}" for key in ("chunk_index", "file_index", "from_timestamp"))]
    parquet.write_table(pa.table(list(zip(*places, strict=True)), names), path / "meta/episodes/chunk-000/0.parquet")
    return path


FORMATS = {
    "npz": as_npz,
    "hdf5": as_hdf5,
    "zarr 2": as_zarr,
    "zarr 3": partial(as_zarr, version=3),
    "zarr, zipped": lambda path, *content: shutil.make_archive(path, "zip", as_zarr(path, *content)),
    "zarr's folder, zipped": lambda path, *content: shutil.make_archive(
        path, "zip", path.parent, as_zarr(path, *content, version=3).name
    ),
    "robomimic": as_robomimic,
    "lerobot 2, video": partial(as_lerobot, layout=2),
    "lerobot 3, video": as_lerobot,
    "lerobot 2, images": partial(as_lerobot, layout=2, frames="image"),
    "lerobot 3, images": partial(as_lerobot, frames="image"),
}


def cut(rows, lengths, offsets, drop_last=False):
    """The windows, and which of their steps are real, by padding each episode."""
    windows, valid = [], []
    for episode in np.split(rows, np.cumsum(lengths)[:-1]):
        for step in range(len(episode) - drop_last):
            windows.append([episode[min(max(step + offset, 0), len(episode) - 1)] for offset in offsets])
            valid.append([0 <= step + offset < len(episode) for offset in offsets])
    return np.array(windows), np.array(valid)


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_gives_the_same_windows(tmp_path, form):
    fields = recorded()
    data = dsrf.load_data(FORMATS[form](tmp_path / "demos", fields), **WINDOWS)
    np.testing.assert_array_equal(data[:], cut(fields["action"], LENGTHS, range(4))[0])
    np.testing.assert_array_equal(data.conditions["state"][:], cut(fields["state"], LENGTHS, range(-2, 1))[0])
    frames = data.conditions["camera"][:]
    assert frames.dtype == np.uint8
    np.testing.assert_allclose(
        frames, cut(fields["camera"], LENGTHS, range(-2, 1))[0].astype(int), atol=6 * ("video" in form)
    )
    assert data.columns == (("pan", "lift") if "lerobot" in form else ("action[0]", "action[1]"))


@pytest.mark.parametrize("form", FORMATS)
@settings(max_examples=3)
@given(lengths=st.lists(st.integers(1, 4), min_size=1, max_size=12), seed=st.integers(0, 1000))
def test_any_episodes_are_read_back_as_they_were_written(tmp_path_factory, form, lengths, seed):
    random, fields = np.random.default_rng(seed), recorded(lengths)
    for name in ("state", "action"):
        values = random.normal(size=(sum(lengths), 2 if name == "action" else random.choice([1, 2, 3, 7])))
        fields[name] = (values * 10.0 ** random.integers(-6, 7)).astype(np.float32)
    history, horizon = random.integers(1, 5, 2).tolist()
    path = FORMATS[form](tmp_path_factory.mktemp("demos") / "demos", fields, lengths)
    data = dsrf.load_data(path, **WINDOWS | {"history": history, "horizon": horizon})
    chunks, valid = cut(fields["action"], lengths, range(horizon))
    assert np.array_equal(data[:], chunks) and np.array_equal(data.valid(range(len(data))), valid)
    states, frames = (cut(fields[name], lengths, range(1 - history, 1))[0] for name in ("state", "camera"))
    assert np.array_equal(data.conditions["state"][:], states)
    np.testing.assert_allclose(data.conditions["camera"][:], frames.astype(int), atol=6 * ("video" in form))


@given(st.lists(st.integers(0, 6), min_size=1, max_size=5), st.integers(1, 4), st.integers(1, 8), st.booleans())
def test_windows_never_cross_episodes(tmp_path_factory, lengths, history, horizon, is_given):
    lengths = [*lengths, 2]
    steps = np.arange(sum(lengths), dtype=np.float32)
    path = as_npz(tmp_path_factory.mktemp("demos") / "demos", {"pose": steps, "other": -steps}, lengths)
    name = "pose" if is_given else "other"
    data = dsrf.load_data(path, target="pose", given=name, history=history, horizon=horizon)
    chunks, valid = cut(steps, lengths, range(is_given, is_given + horizon), is_given)
    np.testing.assert_array_equal(data[:], chunks)
    np.testing.assert_array_equal(data.valid(range(len(data))), valid)
    np.testing.assert_array_equal(
        abs(data.conditions[name][:]), cut(steps, lengths, range(1 - history, 1), is_given)[0]
    )
    assert any("one step after" in text for text in data.notes) == is_given


def test_a_slice_takes_some_values_and_a_field_may_have_one_row_for_each_episode(tmp_path):
    fields = recorded() | {"task": np.array([3, 1, 4, 1, 5])}
    data = dsrf.load_data(as_npz(tmp_path / "demos", fields), target="state[-1]", given="state[:2],task", history=1)
    np.testing.assert_array_equal(data[:][:, 0], fields["state"][:, 2:])  # It is not given, so it is not shifted.
    np.testing.assert_array_equal(data.conditions["state"][:][:, 0], fields["state"][:, :2])
    np.testing.assert_array_equal(data.conditions["task"][:][:, 0], fields["task"].repeat(LENGTHS))
    assert data.columns == ("state[2]",)


def test_a_target_of_any_shape_starts_later_if_it_is_given(tmp_path):
    path = as_npz(tmp_path / "demos", {"grid": np.arange(31 * 8.0).reshape(31, 2, 2, 2)})
    data = dsrf.load_data(path, target="grid", given="grid", horizon=1)
    np.testing.assert_array_equal(data[0], data.conditions["grid"][0] + 8)


def test_frames_shrink_by_their_mean_and_are_decoded_once(tmp_path, monkeypatch):
    fields = recorded()
    fields["camera"] = np.random.default_rng(0).integers(256, size=fields["camera"].shape, dtype=np.uint8)
    path = as_lerobot(tmp_path / "demos", fields, frames="image")
    frames = dsrf.load_data(path, **WINDOWS, max_size=11).conditions["camera"]
    expected = fields["camera"][:, :15, :30].reshape(-1, 5, 3, 10, 3, 3).mean(axis=(2, 4))
    np.testing.assert_allclose(frames[:][:, -1], expected, atol=0.5)
    monkeypatch.delattr(Image, "open")
    assert dsrf.load_data(path, **WINDOWS | {"history": 1}, max_size=11).conditions["camera"].given_shape == (
        1,
        16,
        32,
        3,
    )


def test_whole_episodes_are_held_out_and_each_task_keeps_one(tmp_path):
    lengths, tasks = [30] * 10, np.array([0, 1, 2, 3, 4, 5, 6, 7, 7, 7])
    fields = {"action": np.arange(300.0), "task": tasks.repeat(30)}
    split = Split.of(
        dsrf.load_data(as_npz(tmp_path / "demos", fields, lengths), target="action", given="task", horizon=4), 0.2
    )
    training, held_out = (set((part[:] // 30).ravel().tolist()) for part in (split.training, split.held_out))
    assert len(held_out) == 2 and held_out < {7, 8, 9} and training == set(range(10)) - held_out


@pytest.mark.parametrize("form", ["npz", "zarr 2", "robomimic", "lerobot 3, video"])
def test_info_lists_the_fields_and_suggests_a_command_that_reads_them(tmp_path, form):
    path = FORMATS[form](tmp_path / "my demos", recorded())
    facts = json.loads(CliRunner().invoke(app, ["info", str(path), "--json"]).stdout)
    assert (facts["episodes"], facts["steps"], facts["length"]["shortest"]) == (5, 31, 1)
    assert "a camera" in facts["fields"]["camera"]
    _, _, _, data, *flags = shlex.split(facts["command"])
    windows = json.loads(CliRunner().invoke(app, ["info", data, *flags, "--json"]).stdout)
    assert (windows["shape"], set(windows["given"])) == ([16, 2], {"state", "camera"})
    with pytest.raises(dsrf.InputError, match=r"holds episodes.*dsrf run --data"):
        dsrf.load_data(path)


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"state": np.zeros((30, 3))}, {}, "state in .* has 30 rows, but the episodes have 31 steps"),
        ({"episode_ends": np.array([9, 5, 31])}, {}, "rising whole numbers"),
        ({"state": np.array(["a"] * 31)}, {}, "Save numbers"),
        ({"state": 5e6 + np.arange(31) / 30}, {}, "Subtract an origin"),
        ({"camera": np.full((31, 8, 8, 1), 4000, np.uint16)}, {}, "no 8-bit pixels.*data.kind=array"),
        ({}, {"given": "stat"}, "no such field.*state"),
        ({}, {"given": "state[2:9]"}, r"has shape \(3,\)"),
        ({}, {"given": "camera[:2]"}, "takes no number"),
        ({}, {"given": "state[:1],state[1:]"}, "named 'state'"),
        ({}, {"target": "camera"}, "names the camera"),
        ({}, {"target": None}, "with --target"),
        ({}, {"size": 8}, "data.max_size"),
    ],
)
def test_bad_input_is_named(tmp_path, changes, settings, message):
    with pytest.raises(dsrf.InputError, match=message):
        dsrf.load_data(as_npz(tmp_path / "demos", recorded() | changes), **WINDOWS | settings)


@pytest.mark.parametrize("name", ["action", "state", "camera"])
def test_nan_in_one_step_is_named_and_can_be_left_out(tmp_path, name):
    fields = recorded()
    fields[name] = fields[name].astype(np.float32)
    fields[name][14].flat[1] = np.nan
    path = as_npz(tmp_path / "demos", fields)
    with pytest.raises(dsrf.InputError, match=f"{name} in .* NaN .* step 3 of episode 2.*skip_bad"):
        dsrf.load_data(path, **WINDOWS)
    assert set(dsrf.load_data(path, **WINDOWS, skip_bad=True).episodes) == {0, 1, 3, 4}


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: (path / "videos/camera/0/1.mp4").unlink(), r"1\.mp4 is missing, which holds camera of episode 3"),
        (lambda path: (path / "videos/camera/0/1.mp4").write_bytes(b"version https://git-lfs"), r"1\.mp4 is cut off"),
        (
            lambda path: write_video(path / "videos/camera/0/1.mp4", recorded()["camera"][:5]),
            "step 4 of an episode of 7",
        ),
        (lambda path: (path / "data/chunk-000/file-001.parquet").unlink(), "hold 23 steps.*counts 31"),
    ],
)
def test_a_damaged_lerobot_folder_is_named(tmp_path, damage, message):
    damage(path := as_lerobot(tmp_path / "demos", recorded()))
    with pytest.raises(dsrf.InputError, match=message):
        dsrf.load_data(path, **WINDOWS)


def test_an_episode_with_a_short_field_is_named(tmp_path):
    with h5py.File(path := as_robomimic(tmp_path / "demos", recorded()), "a") as file:
        del file["data/demo_10/obs/state"]
        file["data/demo_10/obs/state"] = np.zeros((11, 3))
    with pytest.raises(dsrf.InputError, match=r"demo_10/obs/state .* \(11, 3\), but that episode has 12 steps"):
        dsrf.load_data(path, **WINDOWS)


def test_a_chunk_that_is_missing_from_a_store_is_said(tmp_path, messages):
    ((path := as_zarr(tmp_path / "demos", recorded())) / "data/state/1.0").unlink()
    dsrf.load_data(path, **WINDOWS)
    assert any("data/state" in text and "1 of its 8 chunks" in text for text in messages)


@pytest.mark.parametrize(("form", "library"), [("zarr 2", "zarr"), ("lerobot 2, video", "av")])
def test_a_missing_library_is_named(tmp_path, monkeypatch, form, library):
    path = FORMATS[form](tmp_path / "demos", recorded())
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(dsrf.InputError, match=f"pip install '?{library}"):
        dsrf.load_data(path, **WINDOWS)


def test_settings_undo_the_guesses_of_a_camera_and_a_quaternion(tmp_path, monkeypatch):
    monkeypatch.setenv("DSRF_CACHE", str(tmp_path / "not made yet"))
    touch, turn = np.random.default_rng(0).normal(0, 9, (31, 8, 8, 3)), np.tile([0.6, 0, 0.8, 0], (31, 1))
    path = as_npz(tmp_path / "demos", recorded() | {"touch": touch, "action": turn})
    data = dsrf.load_data(path, **WINDOWS | {"given": "touch,camera"}, kind="array")
    np.testing.assert_allclose(data.conditions["touch"][:][:, -1], touch, rtol=1e-6)
    assert (data.conditions["camera"].kind, data.quaternions) == ("frames", (0,))
    assert any("data.quaternions=false" in text for text in data.notes)
    assert dsrf.load_data(path, **WINDOWS, quaternions=False).quaternions == ()


def test_target_alone_names_an_array(tmp_path, messages):
    fields = recorded()
    np.savez(path := tmp_path / "rows.npz", **fields)
    np.testing.assert_array_equal(dsrf.load_data(path, target="action", given="state")[:], fields["action"])
    dsrf.load_data(as_npz(tmp_path / "demos", fields), target="action")
    assert sum("read as plain rows" in text for text in messages) == 1
    with pytest.raises(dsrf.InputError, match="marks none"):
        dsrf.load_data(path, **WINDOWS)
