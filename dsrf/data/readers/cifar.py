"""CIFAR-10's training batches, Python or binary, loose or in their archive."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from dsrf.data.files import File, Location
from dsrf.data.images.resizing import choose_fit
from dsrf.data.limits import MAX_BATCH_BYTES
from dsrf.data.pickles import load_plain
from dsrf.data.reading import Reading, unused
from dsrf.data.settings import DataSettings
from dsrf.errors import InputError

CLASSES = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")

_PIXELS = 3 * 32 * 32
_BATCH = re.compile(r"data_batch_(\d+)(\.bin)?")
_PICKLE = re.compile(rb"\x80[\x02-\x05]|\(d|}")  # A binary batch starts with a label, which is below 10.
_AGAIN = "Copy or download it again."


def read(source: Location, settings: DataSettings) -> Reading | None:
    numbered = [(int(found[1]), file) for file in source.files if (found := _BATCH.fullmatch(file.base))]
    if numbered:  # Where both forms lie side by side, either will do.
        first = numbered[0][1].folder
        by_number = {number: file for number, file in numbered if file.folder == first}
        batches = [by_number[number] for number in sorted(by_number)]
    elif len(source.files) == 1 and _is_batch(source, source.files[0]):
        batches = source.files
    else:
        return None
    reading = Reading("CIFAR-10", classes=CLASSES)
    reading.skipped = unused(source, batches, "CIFAR-10's training batches")
    if len(source.files) > 1 and len(batches) < 5:
        reading.notes.append(f"CIFAR-10 has 5 training batches, and {source.path} holds {len(batches)}.")
    reading.count = sum(file.size // (1 + _PIXELS) for file in batches)

    def blocks() -> Iterator[np.ndarray]:
        labels = []
        for file in batches:
            planes, batch_labels = _batch(source, file)
            labels.append(batch_labels)
            yield planes.reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)
        if len(set(counts := [len(batch) for batch in labels])) > 1:
            reading.notes.append(f"The batches hold {counts} images, where CIFAR-10's hold 10,000 each.")
        reading.labels = np.concatenate(labels)

    reading.blocks = choose_fit(Counter([(32, 32)]), settings, source.path, reading).apply_to_blocks(blocks())
    return reading


def _is_batch(source: Location, file: File) -> bool:
    head = source.head(file)
    if file.base.startswith("test_batch") or re.match(rb"\x80[\x02-\x05]", head):
        return True
    # A tab is the label 9, and a table may start with one.
    return file.size % (1 + _PIXELS) == 0 and re.match(rb"[\0-\x08]|\t.*[^\s -~]", head, re.DOTALL) is not None


def _batch(source: Location, file: File) -> tuple[np.ndarray, np.ndarray]:
    """Plane-ordered uint8 pixels `(n, 3072)` and int64 labels `(n,)`."""
    origin = source.origin(file)
    raw = source.read(file, MAX_BATCH_BYTES, "CIFAR-10's batches take 30 MiB each.")
    if _PICKLE.match(raw):
        planes, labels = _python_batch(raw, origin)
    elif not raw or len(raw) % (1 + _PIXELS):
        raise InputError(f"{origin} is cut off: {len(raw):,} bytes are not whole records of 3,073 bytes. {_AGAIN}")
    else:
        records = np.frombuffer(raw, np.uint8).reshape(-1, 1 + _PIXELS)
        planes, labels = records[:, 1:], records[:, 0].tolist()
    for number, label in enumerate(labels):
        if not isinstance(label, int) or not 0 <= label < len(CLASSES):
            raise InputError(f"{origin} is damaged: the label of image {number:,} is not one of 0 to 9. {_AGAIN}")
    return planes, np.array(labels, np.int64)


def _python_batch(raw: bytes, origin: str) -> tuple[np.ndarray, list[object]]:
    content = load_plain(raw, origin)
    planes, labels = content.get("data"), content.get("labels")
    if isinstance(labels, np.ndarray):
        labels = labels.tolist()
    if not (
        isinstance(planes, np.ndarray)
        and isinstance(labels, list)
        and (planes.dtype, planes.shape) == (np.uint8, (len(labels), _PIXELS))
    ):
        raise InputError(
            f"{origin} is a pickle, but not a CIFAR-10 batch with uint8 'data' (N, 3072) and N 'labels'. "
            "Save other data as .npy or .npz."
        )
    return planes, labels
