import os
import shutil
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dsrf.data import load_data
from dsrf.errors import InputError
from dsrf.progress import Progress, reporting_to


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DSRF_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def photos(images, encode, write_tree, tmp_path):
    return write_tree(tmp_path / "photos", {f"{at}.bmp": encode(row, "BMP") for at, row in enumerate(images)})


def load_and_count(path, **settings):
    """The dataset, and how many rows were decoded for it."""
    events = []
    with reporting_to(events.append):
        dataset = load_data(path, **settings)
    return dataset, max([0, *(event.done for event in events if isinstance(event, Progress))])


def test_images_are_decoded_once_for_each_size(photos):
    assert [load_and_count(photos, size=size)[1] for size in (None, 8, None, 8)] == [10, 10, 0, 0]


def test_every_change_to_the_source_is_noticed(photos, images, encode, cache):
    first = load_data(photos)
    before = (photos / "0.bmp").stat()
    (photos / "0.bmp").write_bytes(encode(images[5], "BMP"))
    os.utime(photos / "0.bmp", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert np.array_equal(load_data(photos)[0], images[5])
    (photos / "1.bmp").rename(photos / "z.bmp")
    assert np.array_equal(load_data(photos)[-1], images[1])
    (photos / "z.bmp").unlink()
    assert len(load_data(photos)) == 9
    assert np.array_equal(first, images)
    assert len(list(cache.rglob("rows"))) == 1


@pytest.mark.parametrize("kept", [slice(0), slice(1000), slice(-1), slice(100, None)])
def test_a_damaged_entry_is_made_again(photos, images, cache, kept):
    load_data(photos)
    [entry] = cache.rglob("rows")
    entry.write_bytes(entry.read_bytes()[kept])
    assert np.array_equal(load_data(photos), images)


def test_of_several_readers_at_once_only_one_decodes(photos, images):
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(load_and_count, [photos] * 4))
    assert sorted(count for _, count in results) == [0, 0, 0, 10]
    assert all(np.array_equal(dataset, images) for dataset, _ in results)


STALLS = """
import sys
from dsrf.data import load_data
from dsrf.progress import reporting_to

def stall(event):
    if event.task.startswith("Reading") and event.done:
        print(flush=True)
        sys.stdin.read()

with reporting_to(stall):
    load_data(sys.argv[1])
"""


def test_a_reader_takes_over_from_a_process_killed_while_writing(photos, images, cache):
    with subprocess.Popen(
        [sys.executable, "-c", STALLS, photos], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        assert list(cache.rglob("*.partial"))
        with reporting_to(lambda event: other.kill()):  # The first event says that this process is waiting.
            assert np.array_equal(load_data(photos), images)
    assert not list(cache.rglob("*.partial"))


@pytest.mark.parametrize("save", [np.save, np.savez_compressed])
def test_large_arrays_are_never_whole_in_memory(tmp_path, cache, save):
    rows = np.zeros((20_000, 32, 32, 3), np.uint8)
    with (tmp_path / "large").open("wb") as stream:
        save(stream, rows)
    tracemalloc.start()
    dataset = load_data(tmp_path / "large")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(dataset) == len(rows)
    assert peak < rows.nbytes / 5
    assert len(list(cache.rglob("rows"))) == (save is not np.save)


def test_too_little_space_is_told_before_the_work(photos, monkeypatch):
    usage = shutil.disk_usage(photos)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(InputError, match=r"30,720 bytes.*DSRF_CACHE.*--size"):
        load_data(photos)


def test_a_cache_that_cannot_be_written_names_its_variable(photos, cache):
    cache.touch()
    with pytest.raises(InputError, match="DSRF_CACHE"):
        load_data(photos)
