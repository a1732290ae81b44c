import io
import struct
import tarfile
import zipfile
import zlib

import numpy as np
import pytest
from PIL import Image, ImageFile

from dsrf.data import load_data
from dsrf.errors import InputError


def zipped(files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def tarred(files, mode="w:gz"):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode=mode) as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return stream.getvalue()


@pytest.mark.parametrize("pack", [None, zipped, tarred])
def test_a_messy_collection_gives_the_clean_images_in_name_order(images, encode, write_tree, saved, tmp_path, pack):
    files = {
        "pets/dog/b.TIF": encode(images[3], "TIFF"),
        "pets/dog/a.jpg": encode(images[2]),
        "pets/cat/young/no suffix": encode(images[1], "WEBP", lossless=True),
        "pets/cat/a.BMP": encode(images[0], "BMP"),
        "pets/cat/._a.BMP": b"\0\5\x16\7",
        "pets/cat/Thumbs.db": b"\xd0\xcf",
        "pets/.DS_Store": b"\0\0\0\1Bud1",
        "__MACOSX/pets/a.png": b"",
        "notes.txt": b"Taken in May.",
    }
    dataset = load_data(saved(pack(files)) if pack else write_tree(tmp_path, files))
    assert np.array_equal(dataset, images[:4])
    assert (dataset.classes, dataset.labels.tolist()) == (("cat", "dog"), [0, 0, 1, 1])
    assert len(dataset.skipped) == 5


@pytest.mark.parametrize(
    ("names", "classes"),
    [
        (["a.png", "b.png"], ()),
        (["all/a.png", "all/b.png"], ()),
        (["a.png", "cat/b.png"], ()),
        (["test/cat/a.png", "train/cat/a.png", "train/dog/a.png"], ("cat", "dog")),
    ],
)
def test_only_folders_that_sort_every_image_are_classes(images, encode, saved, names, classes):
    dataset = load_data(saved(zipped(dict.fromkeys(names, encode(images[0])))))
    assert (len(dataset), dataset.classes) == (len(names), classes)


def test_every_mode_gives_the_same_grey(encode, saved):
    grey = np.arange(256, dtype=np.uint8).reshape(16, 16)
    image = Image.fromarray(grey)
    files = [
        *(encode(image.convert(mode)) for mode in ("L", "LA", "P", "RGB", "RGBA")),
        *(encode(grey.astype(np.uint16) * 257, kind) for kind in ("PNG", "TIFF", "PPM")),
        encode(grey / np.float32(255), "TIFF"),
        encode(image.convert("CMYK"), "TIFF"),
        encode(image.convert("CMYK"), "JPEG", quality=100),
    ]
    rows = load_data(saved(zipped({f"{number:02}": content for number, content in enumerate(files)})))[:]
    assert rows.shape == (len(files), 16, 16, 3)
    assert (rows[:-1] == grey[..., None]).all()
    assert np.abs(rows[-1].astype(int) - grey[..., None]).max() <= 2
    assert load_data(saved(files[5])).row_shape == (16, 16, 1)


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "WEBP"])
def test_an_image_stored_on_its_side_loads_upright(images, encode, saved, kind):
    upright = images[0, :8]
    exif = Image.Exif()
    exif[0x0112] = 6  # Turn a quarter clockwise to view.
    assert np.array_equal(load_data(saved(encode(np.rot90(upright), kind, exif=exif, lossless=True)))[0], upright)


def test_sizes_are_kept_if_equal_and_chosen_aloud_if_not(encode, saved, messages):
    def shape(sizes, **settings):
        files = {f"{number}.png": encode(Image.new("RGB", size)) for number, size in enumerate(sizes)}
        return load_data(saved(zipped(files)), **settings).row_shape[:2]

    assert shape([(90, 70)] * 2) == shape([(90, 70)], max_size=90) == (70, 90)
    assert not messages
    assert shape([(90, 70), (200, 300)]) == (64, 64)
    assert "64 x 64; --size" in messages[0]
    assert shape([(32, 32), (33, 32)]) == shape([(90, 70)], max_size=32) == shape([(9, 7)], size=32) == (32, 32)


def test_resizing_keeps_the_centre_and_antialiases(encode, saved):
    wide = np.zeros((96, 200), np.uint8)
    wide[:, 52:148:2] = 255
    assert np.abs(load_data(saved(encode(wide)), size=8)[0].astype(int) - 128).max() <= 8


def test_a_large_jpeg_decoded_small_is_close_to_one_decoded_in_full(images, encode, saved):
    content = encode(Image.fromarray(images[0]).resize((800, 800), Image.Resampling.BICUBIC), "JPEG")
    full = np.asarray(Image.open(io.BytesIO(content)).resize((32, 32), Image.Resampling.BICUBIC), int)
    assert np.abs(load_data(saved(content), size=32)[0] - full).mean() < 1.5


def test_later_frames_are_listed(images, encode, saved):
    content = encode(images[0], "TIFF", save_all=True, append_images=[Image.fromarray(images[1])])
    dataset = load_data(saved(content, "stack.tif"))
    assert np.array_equal(dataset, images[:1])
    assert dataset.skipped[0].what == "later frames of stack.tif"


@pytest.mark.parametrize("keep", [0, 20, 1500])
def test_a_cut_off_image_is_named_or_skipped_with_its_label(images, encode, saved, monkeypatch, messages, keep):
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)  # As other libraries leave it.
    path = saved(zipped({"a/0.png": encode(images[0]), "a/1.png": encode(images[1])[:keep], "b/2": encode(images[2])}))
    with pytest.raises(InputError, match=r"a/1\.png.*data\.skip_bad"):
        load_data(path)
    dataset = load_data(path, skip_bad=True)
    assert np.array_equal(dataset, images[[0, 2]])
    assert dataset.labels.tolist() == [0, 1]
    assert "a/1.png" in messages[-1]
    assert ImageFile.LOAD_TRUNCATED_IMAGES


@pytest.mark.parametrize("side", [16_000, 100_000])
def test_an_image_past_the_pixel_limit_is_refused_by_its_header(encode, saved, side):
    content = bytearray(encode(Image.new("L", (1, 1))))
    content[16:24] = struct.pack(">II", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    with pytest.raises(InputError, match="limit of 250,000,000 pixels"):
        load_data(saved(bytes(content)))


def test_an_archive_past_the_expansion_limit_is_refused_by_its_listing(saved):
    content = bytearray(zipped({"a.png": b"0"}))
    at = content.index(b"PK\1\2") + 24
    content[at : at + 4] = struct.pack("<I", 2**31)
    member = tarfile.TarInfo("a.png")
    member.size = 2**32
    for archive in (bytes(content), member.tobuf()):
        with pytest.raises(InputError, match="200 times"):
            load_data(saved(archive))


def test_a_tar_cut_between_two_members_is_refused(images, encode, saved):
    content = tarred({"a.png": encode(images[0]), "b.png": encode(images[1])}, "w")
    with pytest.raises(InputError, match="cut off"):
        load_data(saved(content[: content.index(b"b.png")]))


def test_names_in_an_archive_are_never_written_to(images, encode, tmp_path):
    (tmp_path / "a.tgz").write_bytes(tarred({str(tmp_path / "out.png"): encode(images[0])}))
    assert len(load_data(tmp_path / "a.tgz")) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["a.tgz"]


def test_links_are_followed_but_not_in_circles(images, encode, write_tree, tmp_path):
    write_tree(tmp_path, {"elsewhere/a.png": encode(images[0]), "photos/b.png": encode(images[1])})
    for name, target in [("a", "elsewhere"), ("loop", "photos"), ("gone.png", "absent")]:
        (tmp_path / "photos" / name).symlink_to(tmp_path / target)
    dataset = load_data(tmp_path / "photos")
    assert np.array_equal(dataset, images[:2])
    assert [entry.what for entry in dataset.skipped] == ["gone.png", "loop"]


@pytest.mark.parametrize("name", ["Landscape", "Portrait"])
def test_every_exif_orientation_loads_upright(shared_data, name):
    folder = shared_data / "images" / "exif"
    rows = load_data(folder, size=48)[:][slice(9) if name == "Landscape" else slice(9, 18)]
    plain = Image.open(folder / f"{name}_1.jpg")
    assert load_data(folder / f"{name}_6.jpg").row_shape == (plain.height, plain.width, 3)
    side = min(plain.size)
    left, top = (plain.width - side) // 2, (plain.height - side) // 2
    expected = np.asarray(plain.resize((48, 48), box=(left, top, left + side, top + side)), int)
    poses = [np.rot90(face, turns) for face in (expected, expected[::-1]) for turns in range(4)]
    for row in rows:
        upright, *others = (np.abs(row - pose).mean() for pose in poses)
        assert upright < min(others) / 5
