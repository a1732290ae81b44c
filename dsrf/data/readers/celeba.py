"""CelebA's aligned faces, in the official layout, Kaggle's or torchvision's, unpacked or not."""

import re
from dataclasses import replace
from pathlib import Path

from dsrf.data.dataset import Skipped
from dsrf.data.files import File, Location, is_archive
from dsrf.data.images.stacking import read_pictures
from dsrf.data.limits import MAX_TABLE_BYTES
from dsrf.data.reading import ELSEWHERE, Reading, refuse_web_page
from dsrf.data.settings import DataSettings
from dsrf.errors import InputError
from dsrf.settings.text import decode_text

CROP = 140
SIZE = 64
LAST_TRAINING_FACE = 162_770  # The official split is by number: training first, then validation, then test.

_FACE = re.compile(r"\d{6}\.(jpe?g|png)", re.IGNORECASE)
_FOLDER = "img_align_celeba"
_PARTITIONS = ("list_eval_partition.txt", "list_eval_partition.csv")
_LINE = re.compile(r"""["']?(\d{6})\.\w+["']?[\s,;]+["']?([012])["']?""")


def read(source: Location, settings: DataSettings) -> Reading | None:
    holder, faces = source, _faces(source)
    if not faces and (archive := _packed_faces(source)):
        holder = source.enter_context(Location(source.location(archive)))
        faces = _faces(holder)
    if not faces:
        return None
    reading = Reading("CelebA")
    partition = _partition(source)
    if partition is None:
        reading.notes.append(f"There is no {_PARTITIONS[0]}, so faces up to {LAST_TRAINING_FACE} are the training set.")
        partition = {face.base[:6]: int(face.base[:6]) <= LAST_TRAINING_FACE for face in faces}
    present = {face.base[:6] for face in faces}
    if unlisted := present - partition.keys():
        raise InputError(f"The partition list of {source.path} lacks face {min(unlisted)}. Download the list again.")
    if absent := sum(train and number not in present for number, train in partition.items()):
        reading.skipped.append(Skipped(f"{absent:,} training faces", "they are in the partition list, but absent"))
    training = [face for face in faces if partition[face.base[:6]]]
    if not training:
        raise InputError(f"{source.path} holds no face of CelebA's training split. Give --data the whole of CelebA.")
    if held_out := len(faces) - len(training):
        reading.skipped.append(Skipped(f"{held_out:,} validation and test faces", f"{ELSEWHERE} the training split"))
    if others := len(holder.files) - len(faces):
        reading.skipped.append(Skipped(f"{others:,} other files", f"{ELSEWHERE} the aligned faces"))
    size, crop = settings.size or min(SIZE, settings.max_size or SIZE), settings.crop or CROP
    reading.notes.append(f"Each CelebA face is cut to its central {crop} x {crop}, and resized to {size} x {size}.")
    return read_pictures(reading, holder, training, replace(settings, size=size, crop=crop), class_of_folder={})


def _faces(source: Location) -> list[File]:
    """Numbered images are CelebA's if their folder has its name, or a partition list lies with them."""
    numbered = [file for file in source.files if _FACE.fullmatch(file.base)]
    faces = [file for file in numbered if _FOLDER in file.folder]
    if not faces and (_FOLDER in source.name or any(file.base in _PARTITIONS for file in source.files)):
        faces = numbered
    # The official download holds the same faces as JPEG and as PNG. One folder is enough.
    first = faces[0].folder if faces else None
    return [file for file in faces if file.folder == first]


def _packed_faces(source: Location) -> File | None:
    for file in source.files:
        if file.base.lower() == f"{_FOLDER}.zip" and not file.member:
            if is_archive(source.location(file)):
                return file
            refuse_web_page(source, file)
    return None


def _partition(source: Location) -> dict[str, bool] | None:
    """Whether each numbered face is for training. The list may lie above the folder or zip that the user named."""
    if inside := [file for file in source.files if file.base in _PARTITIONS]:
        return _parse(source, inside[0])
    places = [folder / sub for folder in source.path.resolve().parents[:2] for sub in (Path(), "Eval")]
    beside = source.neighbour(place / name for place in places for name in _PARTITIONS)
    return _parse(beside, beside.files[0]) if beside else None


def _parse(source: Location, file: File) -> dict[str, bool]:
    refuse_web_page(source, file)
    origin, remedy = source.origin(file), "Download the list again."
    partition = {}
    for number, line in enumerate(decode_text(source.read(file, MAX_TABLE_BYTES, remedy), origin).splitlines(), 1):
        if found := _LINE.fullmatch(line.strip()):
            partition[found[1]] = found[2] == "0"
        elif line.strip() and "partition" not in line:
            raise InputError(f"Line {number:,} of {origin} is not a file name and 0, 1 or 2: {line[:40]!r}. {remedy}")
    return partition
