"""Cut-off and altered files either load or are refused with an `InputError`, and nothing else."""

import gzip
import io
import pickle
import struct
import tarfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from dsrf.data import load_data
from dsrf.errors import InputError

PIXELS = np.random.default_rng(0).integers(0, 256, (2, 3072), np.uint8)


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def write_archive(stream):
    with tarfile.open(fileobj=stream, mode="w") as archive:
        member = tarfile.TarInfo("cifar-10-batches-bin/data_batch_1.bin")
        member.size = len(BINARY)
        archive.addfile(member, io.BytesIO(BINARY))


IDX = struct.pack(">4I", 0x803, 2, 6, 6) + PIXELS[:, :36].tobytes()
BINARY = np.insert(PIXELS, 0, 3, axis=1).tobytes()
TABLE = 'Title\nid;name;x;y\n1;"a;b";1,5;2\n2;é;-3e2;4.000,5\n3;c;0,25;7\n'
FILES = {
    "images-idx3-ubyte": IDX,
    "images-idx3-ubyte.gz": gzip.compress(IDX, mtime=0),
    "data_batch_1": pickle.dumps({b"labels": [1, 2], b"data": PIXELS}, 3),
    "data_batch_1.bin": BINARY,
    "cifar.tar.gz": gzip.compress(written(write_archive), mtime=0),
    "a.npy": written(lambda stream: np.save(stream, PIXELS[:, :4] / 3)),
    "a.npz": written(lambda stream: np.savez_compressed(stream, x=PIXELS[:, :4], y=[0, 1])),
    "a.png": written(lambda stream: Image.fromarray(PIXELS[:, :9]).save(stream, "PNG")),
    "a.csv": TABLE.encode(),
    "plain.csv": b"x,y\n1.5,2\n3,4\n5,6\n",
    "utf16.csv": TABLE.encode("utf-16"),
}

# Headers lie at the start of a file, and listings at its end.
EDITS = st.tuples(
    st.integers(-150, 250),
    st.integers(0, 2),
    st.binary(max_size=2) | st.sampled_from([bytes([byte]) for byte in b'\xff\0\n,;"#. -']),
)


@pytest.mark.parametrize("name", FILES)
@given(edits=st.lists(EDITS, min_size=1, max_size=3))
def test_an_altered_file_loads_or_is_refused(saved, name, edits):
    content = bytearray(FILES[name])
    for place, length, new in edits:
        start = place % len(content)
        content[start : start + length] = new
    try:
        dataset = load_data(saved(bytes(content), name))
    except InputError as error:
        assert name in str(error)
    else:
        assert len(dataset) > 0
        assert np.isfinite(dataset[:]).all() or "missing value(s) are NaN" in dataset.notes[-1]


@pytest.mark.parametrize("name", FILES)
@given(share=st.integers(0, 999))
def test_a_cut_off_file_is_refused_unless_the_cut_cannot_show(saved, name, share):
    content = FILES[name][: len(FILES[name]) * share // 1000]
    try:
        dataset = load_data(saved(content, name))
    except InputError as error:
        assert name in str(error)
    else:  # Neither a table nor a binary batch states its length, and a PNG's pixels end before the file does.
        assert name.endswith((".csv", ".png")) or len(content) == 3073
        assert 0 < len(dataset) <= 3
