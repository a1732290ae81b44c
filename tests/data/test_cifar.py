import pickle
import struct
import tarfile
from pathlib import Path

import numpy as np
import pytest

from dsrf.data import load_data
from dsrf.errors import InputError


def planes(images):
    return images.transpose(0, 3, 1, 2).reshape(len(images), -1)


def binary_batch(images, labels):
    return np.column_stack([labels.astype(np.uint8), planes(images)]).tobytes()


def python2_batch(images, labels):
    """The opcodes that Python 2 wrote, with text and pixels alike as byte strings."""
    pixels = planes(images).tobytes()
    return b"".join([
        b"\x80\x02}q\x01(U\x04datacnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\x00\x85U\x01b\x87R",
        b"(K\x01M" + struct.pack("<H", len(images)) + b"M\x00\x0c\x86cnumpy\ndtype\nU\x02u1K\x00K\x01\x87R",
        b"(K\x03U\x01|NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK\x00tb\x89T" + struct.pack("<I", len(pixels)) + pixels,
        b"tbU\x06labels](" + b"".join(b"K" + bytes([label]) for label in labels) + b"eu.",
    ])  # fmt: skip


@pytest.fixture
def write_layouts(write_tree, tmp_path):
    def write(images, labels):
        paths = []
        for form, suffix, pack in [("py", "", python2_batch), ("bin", ".bin", binary_batch)]:
            parts = zip(np.split(images, 5), np.split(labels, 5), strict=True)
            files = {f"data_batch_{number}{suffix}": pack(*part) for number, part in enumerate(parts, 1)}
            files |= {f"test_batch{suffix}": pack(images[:1], labels[:1]), "readme.html": b"<html>"}
            folder = write_tree(tmp_path / form / f"cifar-10-batches-{form}", files)
            archive = tmp_path / f"{form}.tar.gz"
            with tarfile.open(archive, "w:gz", compresslevel=0) as packed:
                for name in reversed(files):
                    packed.add(folder / name, f"{folder.name}/{name}")
            paths += [folder, archive]
        return paths

    return write


def test_the_shared_images_load_to_the_same_bytes_from_every_layout(shared_data, write_layouts, write_tree, encode):
    with np.load(shared_data / "cifar10_train_20k.npz") as arrays:
        images, labels = arrays["images"][:500], arrays["labels"][:500]
    paths = write_layouts(images, labels)
    for path in paths:
        assert np.array_equal(load_data(path), images)
        assert np.array_equal(load_data(path).labels, labels)
    pictures = write_tree(paths[1].with_name("png"), {f"{at:03}.png": encode(row) for at, row in enumerate(images)})
    assert np.array_equal(load_data(pictures), images)


def test_a_folder_above_the_batches_or_their_archive_will_do(images, write_layouts, saved):
    folder, archive, *_ = write_layouts(images, np.arange(10))
    assert np.array_equal(
        pickle.loads((folder / "data_batch_1").read_bytes(), encoding="latin1")["data"], planes(images[:2])
    )
    for path in (folder.parent, folder.parents[1], saved(archive.read_bytes()).parent):
        dataset = load_data(path)
        assert np.array_equal(dataset, images)
        assert dataset.classes[dataset.labels[3]] == "cat"


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
@pytest.mark.parametrize("labels", [list(range(10)), np.arange(10), list(np.arange(10))])
def test_batches_that_python_3_wrote_load_too(images, saved, protocol, labels):
    dataset = load_data(saved(pickle.dumps({b"data": planes(images), b"labels": labels}, protocol), "data_batch_1"))
    assert np.array_equal(dataset, images)
    assert dataset.labels.tolist() == list(range(10))


@pytest.mark.parametrize("pack", [binary_batch, python2_batch])
def test_one_batch_is_known_by_its_content(images, saved, pack):
    assert np.array_equal(load_data(saved(pack(images, np.arange(10)), "renamed")), images)


def test_a_pickle_runs_no_code(saved, tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    with pytest.raises(InputError, match="runs no code"):
        load_data(saved(pickle.dumps({"data": Marker()}), "data_batch_1"))
    assert not (tmp_path / "ran").exists()


def test_an_interrupted_download_is_not_kept(images, write_layouts, tmp_path, monkeypatch):
    content = write_layouts(images, np.arange(10))[1].read_bytes()
    calls = []

    def download_url(url, root, filename, md5):
        calls.append(md5)
        (root / filename).write_bytes(content if len(calls) > 1 else content[:100])
        if len(calls) == 1:
            raise ConnectionResetError("connection reset")

    monkeypatch.setattr("torchvision.datasets.utils.download_url", download_url)
    monkeypatch.setenv("DSRF_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"connection reset.*--data"):
        load_data("cifar10")
    for _ in range(2):
        assert np.array_equal(load_data("cifar10"), images)
    assert len(calls) == 2
    assert all(calls)
