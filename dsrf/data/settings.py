"""Which data to read, and what settles a file that could be read in two ways."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from dsrf.data.limits import MAX_SIDE
from dsrf.settings import Count, Positive, settings


def _names(value: Any) -> Any:
    """Accept `"x,y"` and `[1, 2]` as well as a list of names."""
    if isinstance(value, str | int):
        value = str(value).split(",")
    return tuple(str(name).strip() for name in value) if isinstance(value, list | tuple) else value


Side = Annotated[int, Field(ge=1, le=MAX_SIDE)]


@settings
class DataSettings:
    """The training data."""

    path: str | None = None
    """A file, a folder or an archive, or a built-in name: checkerboard, gmm or cifar10."""
    size: Side | None = None
    """Cut each image to its central square and resize that to this side. CelebA's default is 64."""
    max_size: Side | None = None
    """Where `size` is not given, images with a longer side than this become squares no larger than it."""
    crop: Count | None = None
    """The side of the central square that is kept before resizing, in the image's pixels. CelebA's default is 140."""
    columns: Annotated[tuple[str, ...], BeforeValidator(_names)] = ()
    """The columns to use, by name or by position from 1. By default, every numeric one but an index."""
    cell_size: Positive = 2.0
    """The side of one cell of the checkerboard."""
    skip_bad: bool = False
    """Leave out and list unreadable images and rows with a missing value, instead of refusing the data."""
    array: str | None = None
    """Which array to read, where an .npz file or a folder holds several."""
    channels: Literal["first", "last"] | None = None
    """Where an array of images has its channel axis, if its shape does not tell."""
    pixel_range: tuple[float, float] | None = None
    """The values of black and white in an array of images. By default [0, 1], [-1, 1] or [0, 255], whichever fits."""
    encoding: str | None = None
    """A table's text encoding, such as cp1250, if it is not Unicode."""
    delimiter: Literal["comma", "semicolon", "tab", "pipe", "space"] | None = None
    """What separates a table's cells. By default it is detected."""
    decimal: Literal["point", "comma"] | None = None
    """A table's decimal mark. By default it is detected."""
    header: bool | None = None
    """Whether a table's first row names its columns. By default it is detected."""

    @field_validator("pixel_range")
    @classmethod
    def _rises(cls, bounds: tuple[float, float] | None) -> tuple[float, float] | None:
        if bounds and bounds[0] >= bounds[1]:
            raise ValueError("give black, then a larger value for white, such as [0, 1]")
        return bounds
