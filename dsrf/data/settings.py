"""Which data to read, and what settles a file that could be read in two ways."""

from os import PathLike
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from dsrf.data.limits import MAX_SIDE
from dsrf.schema.channels import Channels
from dsrf.schema.columns import ColumnType
from dsrf.settings import Count, Positive, added, settings


def _names(value: Any) -> Any:
    """Accept `"x,y"` and `[1, 2]` as well as a list of names."""
    if isinstance(value, str | int):
        value = str(value).split(",")
    return tuple(str(name).strip() for name in value) if isinstance(value, list | tuple) else value


def _joined(value: Any) -> Any:
    """Accept a list of columns, a position and a path as well as text."""
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    return str(value) if isinstance(value, int | PathLike) else value


Side = Annotated[int, Field(ge=1, le=MAX_SIDE)]


@settings
class DataSettings:
    """The training data."""

    path: str | None = None
    """A file, a folder or an archive, or a built-in name: checkerboard, gmm or cifar10."""
    size: Side | None = None
    """Cut each image to its central square and resize that to this side. CelebA's default is 64."""
    max_size: Side | None = None
    """Where `size` is not given, images with a longer side than this become squares no larger than it.

    Those over twice as long as wide keep their form, and shrink to that square's area.
    A camera's frames keep their form, and shrink by a whole factor.
    """
    crop: Count | None = None
    """The side of the central square that is kept before resizing, in the image's pixels. CelebA's default is 140."""
    columns: Annotated[tuple[str, ...], BeforeValidator(_names)] = ()
    """The columns to use, by name or by position from 1. By default, all but an index, ids in text and free text."""
    cell_size: Positive = 2.0
    """The side of one cell of the checkerboard."""
    skip_bad: bool = False
    """Leave out and list unreadable images and rows that lack a number, whether its cell is bad or missing."""
    array: str | None = None
    """Which array to read, where a file or a folder holds several."""
    channels: Channels | None = None
    """Where an array's rows have their channel axis. By default their shape and their values decide."""
    pixel_range: tuple[float, float] | None = None
    """The values of black and white in an array of images, or in files of more than 8 bits. By default it is found."""
    encoding: str | None = None
    """A table's text encoding, such as cp1250, if it is not Unicode."""
    delimiter: Literal["comma", "semicolon", "tab", "pipe", "space"] | None = None
    """What separates a table's cells. By default it is detected."""
    decimal: Literal["point", "comma"] | None = None
    """A table's decimal mark. By default it is detected."""
    header: bool | None = None
    """Whether a table's first row names its columns. By default it is detected."""
    typed: bool = added(False, True)
    """Read every column of a table with its type. If false, its numeric columns are read as plain points.

    In an array, this keeps whole numbers whole and clips outliers.
    """
    types: dict[str, Literal[ColumnType, "ignore"]] | None = added(None)
    """Types by a column's name or position, in place of the detected ones, as in `data.types.zip=category`."""
    day_first: bool | None = added(None)
    """Whether 01/02/2024 is in February, for a table whose dates leave it open."""
    last_year: Annotated[int, Field(ge=100, le=9999)] | None = added(None)
    """The latest year that two digits can mean: under 2030, 31 is 1931. By default each column's years decide."""
    sheet: str | int | None = added(None)
    """A workbook's sheet, by name or by position from 1. By default the fullest."""
    kind: Literal["images", "array", "points"] | None = added(None)
    """Read an array as pixels, as it is, or as points. By default its shape and its range decide.

    Of episodes, "array" leaves only uint8 fields as cameras.
    """
    given: Annotated[str | None, BeforeValidator(_joined)] = added(None)
    """Each row's conditions, with commas between: columns of the table, other arrays of the file, files or folders."""
    target: str | None = added(None)
    """The array, or the field of the episodes, to generate."""
    history: Count | None = added(None)
    """The newest steps of each given field that a policy sees. This or `horizon` cuts episodes into windows."""
    horizon: Count | None = added(None)
    """The steps of the target in each sample."""
    quaternions: bool = added(True)
    """Whether four neighbouring values of a step that always have unit length are a quaternion."""
    edition: Literal[1, 2] = added(1, 2)
    """The rules by which the data is read. A run keeps those that it began with, so that its rows stay the same."""

    @property
    def has_windows(self) -> bool:
        return bool(self.history or self.horizon)

    @property
    def revised(self) -> bool:
        """Whether the rules of the second `edition` apply."""
        return self.edition > 1

    @property
    def wants_images(self) -> bool:
        return self.kind == "images" or bool(self.size or self.crop or self.pixel_range)

    @field_validator("pixel_range")
    @classmethod
    def _rises(cls, bounds: tuple[float, float] | None) -> tuple[float, float] | None:
        if bounds and bounds[0] >= bounds[1]:
            raise ValueError("give black, then a larger value for white, such as [0, 1]")
        return bounds
