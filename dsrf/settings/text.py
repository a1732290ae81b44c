"""Text as editors and spreadsheets save it."""

import codecs
import re

from dsrf.errors import InputError
from dsrf.progress import warn

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_END_OF_FILE = "\x1a\0"  # DOS's end mark, and the padding that some exports leave.


def decode_text(raw: bytes, origin: str, encoding: str | None = None, remedy: str = "save it as UTF-8") -> str:
    """The text of the file `origin`, with "\\n" line ends and no byte-order mark.

    A byte-order mark outranks `encoding`. With neither, bytes that are not UTF-8 or UTF-16 are read as Windows-1252,
    with a warning, since no file says which code page it is in. `remedy` ends that warning and each refusal.
    """
    known = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding) or _unmarked_utf16(raw)
    try:
        text = raw.decode(known) if known else _utf8_or_windows(raw, origin, remedy)
    except LookupError:
        raise InputError(f"'{encoding}' is not a text encoding. Name one such as utf-8, cp1250 or shift_jis.") from None
    except UnicodeError as error:
        place = f" at byte {error.start:,}" if isinstance(error, UnicodeDecodeError) else ""
        raise InputError(
            f"{origin} is not valid {known or 'UTF-8 or Windows-1252'} text{place}. If the file is whole, {remedy}."
        ) from None
    text = text.lstrip("\ufeff").rstrip(_END_OF_FILE)
    if "\0" in text:
        raise InputError(f"{origin} is not text: it holds zero bytes. If it is the right file, {remedy}.")
    return re.sub(r"\r\r\n|\r\n?", "\n", text)  # Python's csv module writes the first of these on Windows.


def _unmarked_utf16(raw: bytes) -> str | None:
    """Digits and Latin letters leave every other byte of UTF-16 zero."""
    head = raw[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _utf8_or_windows(raw: bytes, origin: str, remedy: str) -> str:
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError as error:
        if not raw.decode("utf-8", "ignore").isascii():
            raise  # UTF-8 with a stray byte: a code page would garble all its other letters.
        text, at = raw.decode("cp1252"), error.start
    example = " ".join(text[max(0, at - 12) : at + 12].split())
    if "\0" not in text:
        warn(f"{origin} is not UTF-8, so it was read as Windows-1252. If {example!r} looks wrong, {remedy}.")
    return text
