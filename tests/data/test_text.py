import pytest

from dsrf.errors import InputError
from dsrf.settings.text import decode_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_only_a_code_page_needs_a_warning(encoding, end, messages):
    assert decode_text(f"a = 'é€'{end}b = 1{end}\x1a".encode(encoding), "a.toml") == "a = 'é€'\nb = 1\n"
    assert len(messages) == (encoding == "cp1252")


def test_a_mark_outranks_the_named_encoding():
    assert decode_text("é".encode("utf-8-sig"), "a.csv", "cp1250") == "é"


@pytest.mark.parametrize(
    ("raw", "encoding", "message"),
    [
        ("é,".encode() + b"\xe9", None, "at byte 3"),
        ("abc".encode("utf-16")[:-1], None, "not valid utf-16"),
        (b"abcdefgh\0ijklmnop", None, "zero bytes"),
        (b"a", "klingon", "not a text encoding"),
    ],
)
def test_what_is_not_text_is_refused(raw, encoding, message):
    with pytest.raises(InputError, match=message):
        decode_text(raw, "a.csv", encoding)
