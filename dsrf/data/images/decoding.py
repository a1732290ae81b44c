"""From one image file to upright 8-bit pixels."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageFile

from dsrf.data.images.levels import Levels, Range
from dsrf.data.images.resizing import Fit, Size, on_white
from dsrf.data.limits import MAX_PIXELS
from dsrf.data.pixels import to_bytes

# Pillow is offered these formats alone. Others, such as EPS, would have it run a program on the file.
_SIGNATURES = {
    "JPEG": rb"\xff\xd8\xff",
    "PNG": rb"\x89PNG",
    "WEBP": rb"RIFF....WEBP",
    "AVIF": rb"....ftypavi[fs]",
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "GIF": rb"GIF8[79]a",
    "BMP": rb"BM....\0\0\0\0",
    "PPM": rb"P[1-6]\s+(?:#|\d+\s)",
    "JPEG2000": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
}

_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_DRAFT_MARGIN = 3  # A JPEG is decoded at this many times the final size or more, so that resizing still antialiases.
_PNG_DEPTH_AT = 24
_PNG_COLOUR_AT = 25
_PNG_GREY_ALPHA = 4


class BadImageError(Exception):
    """The reason that one image cannot be used."""


class Outline(NamedTuple):
    """What an image's header says."""

    size: Size
    grey: bool
    animated: bool
    deep: str | None
    """For grey of more than 8 bits, whose values Pillow gives as they are: "I" for integers, and "F" for floats."""
    deep_colour: bool
    """Whether it has 16 bits of colour, of which Pillow gives the upper 8."""


def image_format(head: bytes) -> str | None:
    return next((name for name, start in _SIGNATURES.items() if re.match(start, head, re.DOTALL)), None)


@contextmanager
def strict_pillow() -> Iterator[None]:
    """Set Pillow's global switches for the enclosed decoding: our limit on pixels, and no cut-off files."""
    before = Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES
    Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES = MAX_PIXELS, False
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"PIL\.")  # Remarks on metadata that has no bearing on pixels.
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            yield
    finally:
        Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES = before


def outline(stream: IO[bytes]) -> Outline:
    """Read the header alone, without decoding any pixels."""
    head = stream.read(_PNG_COLOUR_AT + 1)
    with _opened(stream) as image:
        # Pillow gives a TIFF's size upright already.
        sideways = image.format != "TIFF" and _orientation(image) in (5, 6, 7, 8)
        grey = image.mode != "P" and Image.getmodebase(image.mode) == "L"
        grey = grey or (image.format == "PNG" and head[_PNG_COLOUR_AT] == _PNG_GREY_ALPHA)  # RGBA to Pillow at 16 bits.
        # The second frame of a camera's MPO file is a preview or a depth map, not another picture.
        animated = image.format != "MPO" and getattr(image, "is_animated", False)
        deep_colour = not _is_deep(image) and any(";16" in str(tile[3]) for tile in getattr(image, "tile", ()))
        size = (image.height, image.width) if sideways else image.size
        return Outline(size, grey, animated, image.mode[0] if _is_deep(image) else None, deep_colour)


def levels(stream: IO[bytes], count: int) -> Levels:
    """Those of a deep image, with a sample of `count` pixels."""
    with _opened(stream) as image:
        values = _deep_values(image)
        # Pillow holds some formats' 16 bits in 32.
        fits = image.mode == "I" and 0 <= values.min() <= values.max() < 2**16
        return Levels.of(values.astype(np.uint16) if fits else values, count)


def decode(stream: IO[bytes], fit: Fit, grey: bool, ranges: Mapping[str, Range]) -> np.ndarray:
    """uint8 `(H, W, 1)` if `grey`, else `(H, W, 3)`. `ranges` has black and white, by `Outline.deep`."""
    head = stream.read(_PNG_DEPTH_AT + 1)
    with _opened(stream) as image:
        if not fit.crop:
            side = _DRAFT_MARGIN * max(fit.size)
            image.draft(None, (side, side))
        image.load()
        if image.format == "PNG" and "transparency" in image.info:
            _scale_colour_key(image, depth=head[_PNG_DEPTH_AT])
        plain = _to_eight_bits(image, ranges.get(image.mode[0])) if _is_deep(image) else image
        if plain.has_transparency_data:
            plain = on_white(plain.convert("RGBA"))
        if plain.mode != (mode := "L" if grey else "RGB"):
            plain = plain.convert(mode)
        if (transposition := _UPRIGHT.get(_orientation(image))) is not None:
            plain = plain.transpose(transposition)
        return fit.apply(plain)


@contextmanager
def _opened(stream: IO[bytes]) -> Iterator[Image.Image]:
    stream.seek(0)
    head = stream.read(16)
    if not (name := image_format(head)):
        heif = head[4:8] == b"ftyp"
        raise BadImageError("HEIC must be converted to JPEG or PNG" if heif else "it is not an image inside")
    try:
        with Image.open(stream, formats=[name]) as image:
            yield image
    except BadImageError:
        raise
    except (Image.DecompressionBombWarning, Image.DecompressionBombError):
        raise BadImageError(f"it is past the limit of {MAX_PIXELS:,} pixels") from None
    except Exception as error:  # Pillow's decoders raise errors of many kinds on damaged input.
        raise BadImageError(f"it is cut off, damaged, or a kind of {name} that Pillow cannot decode") from error


def _orientation(image: Image.Image) -> int:
    try:
        # The base method, because PNG's own decodes the whole image in search of more metadata.
        return int(Image.Image.getexif(image).get(ExifTags.Base.Orientation, 1))
    except Exception:  # Viewers show an image with broken metadata as it is stored, and so do we.
        return 1


def _scale_colour_key(image: Image.Image, depth: int) -> None:
    """Pillow brings a PNG's samples to 8 bits, but leaves the value that stands for "clear" at the file's depth."""
    key = image.info["transparency"]
    if image.mode == "L" and key < 2**depth:
        image.info["transparency"] = key * 255 // (2**depth - 1)
    elif image.mode == "RGB" and depth == 16:
        image.info["transparency"] = tuple(value >> 8 for value in key)


def _is_deep(image: Image.Image) -> bool:
    return image.mode == "F" or image.mode.startswith("I")


def _deep_values(image: Image.Image) -> np.ndarray:
    if not np.isfinite(values := np.asarray(image)).all():
        raise BadImageError("it holds NaN or an infinity")
    return values


def _to_eight_bits(image: Image.Image, bounds: Range | None) -> Image.Image:
    """Scale deep grey, which `convert` would clip to white. Without `bounds`, its type's whole range is scaled."""
    values = _deep_values(image)
    if bounds:
        scaled = to_bytes(values, *bounds)
    else:
        white = 1 if image.mode == "F" else 65535
        if not 0 <= values.min() <= values.max() <= white:
            raise BadImageError(f"its values are not all within 0 to {white}")
        scaled = (values.astype(np.float32) * np.float32(255 / white)).round().astype(np.uint8)
    if "transparency" in image.info:
        scaled[values == image.info["transparency"]] = 255
    return Image.fromarray(scaled)
