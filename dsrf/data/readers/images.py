"""Any folder or archive of images, or a single one. Subfolders are classes."""

from itertools import takewhile

from dsrf.data.dataset import Skipped
from dsrf.data.files import File, Location
from dsrf.data.images.decoding import image_format
from dsrf.data.images.stacking import read_pictures
from dsrf.data.reading import Reading
from dsrf.data.settings import DataSettings

_SPLITS = {"train", "training", "test", "testing", "val", "valid", "validation"}
# A file with one of these names is meant as an image. If it is none inside, it is bad and not merely stray.
_SUFFIXES = (".jpg", ".jpeg", ".jfif", ".png", ".webp", ".avif", ".tif", ".tiff", ".gif", ".bmp", ".heic", ".heif")


def read(source: Location, settings: DataSettings) -> Reading | None:
    reading, files = Reading("image files"), []
    for file in source.files:
        if file.name.lower().endswith(_SUFFIXES) or image_format(source.head(file)):
            files.append(file)
        else:
            reading.skipped.append(Skipped(file.name, "not an image of a kind that dsrf reads"))
    return read_pictures(reading, source, files, settings, _classes(files, reading.notes)) if files else None


def _classes(files: list[File], notes: list[str]) -> dict[str, str]:
    """The class of each folder: its name at the first level where the folders differ, splits aside."""
    parts = {folder: folder.split("/") if folder else [] for folder in {file.folder for file in files}}
    level = len(list(takewhile(lambda names: len(set(names)) == 1, zip(*parts.values(), strict=False))))
    names = {path[level] if len(path) > level else "" for path in parts.values()}
    if {name.lower() for name in names} <= _SPLITS:
        notes.append(f"The folders {', '.join(sorted(names))} are all read. To use one alone, give it to --data.")
        level += 1
    classes = {folder: path[level] for folder, path in parts.items() if len(path) > level}
    if classes and len(classes) < len(parts):
        notes.append("Some images lie outside the subfolders, so the subfolders are not taken as classes.")
        return {}
    return classes
