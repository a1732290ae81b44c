"""Pictures to score. Unlike training data they are never stretched, which would flatter pale samples."""

from pathlib import Path

from dsrf.data.dataset import Dataset
from dsrf.data.given import Source
from dsrf.data.images.arrays import levels_of
from dsrf.data.images.levels import Range
from dsrf.data.loading import load_data
from dsrf.progress import note, reporting_to

_OVERSHOOT = 0.15  # Of the range. A sampler's raw output leaves it wherever a picture is black or white.


def holds_raw_values(path: str | Path) -> bool:
    """Whether it is an array of other values than bytes, which are pictures only if the data is."""
    source = Source(Path(path).expanduser(), None)
    return source.path.exists() and source.settings().kind == "array"


def open_pictures(path: str | Path, pixel_range: Range | None) -> Dataset:
    """Bytes are read as they are. Other values are clipped to `pixel_range`, or else to the usual range that suits."""
    if not holds_raw_values(path):
        return load_data(path)
    with reporting_to(None):
        raw = load_data(path, kind="array")
    levels = levels_of(raw.batches(), len(raw) * raw[0].size)
    if not (bounds := pixel_range or levels.usual_range(_OVERSHOOT)):
        return load_data(path, kind="images")  # That knows 16 bits by their type, and refuses all else.
    note(f"{levels.told(bounds)}.")
    return load_data(path, pixel_range=bounds)
