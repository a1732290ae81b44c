import io
import zipfile

import numpy as np
import pytest
from PIL import Image

from dsrf.data import load_data
from dsrf.errors import InputError

OFFICIAL = b"000001.jpg 0\r\n000002.jpg 1\r\n000003.jpg 0\r\n000004.jpg 2\r\n"
KAGGLE = b"image_id,partition\n" + OFFICIAL.replace(b" ", b",")


@pytest.fixture(scope="module")
def faces(images, encode):
    return {f"{at + 1:06}.jpg": encode(Image.fromarray(images[at]).resize((178, 218)), "JPEG") for at in range(4)}


def under(folder, files):
    return {f"{folder}/{name}": content for name, content in files.items()}


def zipped(files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def cut(face):
    return np.asarray(Image.open(io.BytesIO(face)).crop((19, 39, 159, 179)).resize((64, 64), Image.Resampling.BICUBIC))


def test_every_layout_gives_the_cropped_training_faces(faces, write_tree, tmp_path):
    aligned, listed = under("img_align_celeba", faces), {"list_eval_partition.txt": OFFICIAL}
    kaggle = {**under("img_align_celeba", aligned), "list_eval_partition.csv": KAGGLE, "list_attr_celeba.csv": b"a,b"}
    layouts = [
        ({**faces, **listed}, ["."]),
        ({**aligned, **listed, "img_align_celeba.zip": zipped(aligned)}, [".", "img_align_celeba"]),
        ({**under("Img", aligned), **under("Eval", listed)}, [".", "Img", "Img/img_align_celeba"]),
        ({"Img/img_align_celeba.zip": zipped(aligned), **under("Eval", listed)}, [".", "Img/img_align_celeba.zip"]),
        (kaggle, [".", "img_align_celeba/img_align_celeba"]),
        ({"archive.zip": zipped(kaggle)}, [".", "archive.zip"]),
    ]
    for number, (files, entries) in enumerate(layouts):
        folder = write_tree(tmp_path / str(number), files)
        for entry in entries:
            assert np.array_equal(load_data(folder / entry), [cut(faces["000001.jpg"]), cut(faces["000003.jpg"])])


def test_without_a_list_the_split_is_by_number_until_one_appears(faces, write_tree, tmp_path):
    face = faces["000001.jpg"]
    folder = write_tree(tmp_path / "img_align_celeba", dict.fromkeys(["162769.jpg", "162770.jpg", "162771.jpg"], face))
    assert len(load_data(folder)) == 2
    (tmp_path / "list_eval_partition.txt").write_text("162769.jpg 0\n162770.jpg 1\n162771.jpg 1\n")
    assert len(load_data(folder)) == 1


def test_the_crop_and_size_are_settings(faces, write_tree, tmp_path):
    row = load_data(write_tree(tmp_path / "img_align_celeba", faces), size=178, crop=178)[0]
    assert np.array_equal(row, np.asarray(Image.open(io.BytesIO(faces["000001.jpg"])))[20:198])
    with pytest.raises(InputError, match=r"data\.crop=178"):
        load_data(tmp_path, crop=200)


def test_numbered_photos_are_not_taken_for_celeba(faces, write_tree, tmp_path):
    assert load_data(write_tree(tmp_path, faces)).row_shape == (218, 178, 3)


def test_a_quota_page_saved_as_the_zip_is_named(write_tree, tmp_path):
    write_tree(tmp_path, {"img_align_celeba.zip": b"<!DOCTYPE html><html>", "list_eval_partition.txt": OFFICIAL})
    for path in (tmp_path, tmp_path / "img_align_celeba.zip"):
        with pytest.raises(InputError, match="is a web page"):
            load_data(path)
