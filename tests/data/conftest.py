import io
import itertools

import numpy as np
import pytest
from PIL import Image

from dsrf.data import load_data
from dsrf.progress import Message, reporting_to


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    """Write bytes or text to a file in a new folder."""
    root, numbers = tmp_path_factory.mktemp("saved"), itertools.count()

    def save(content, name="file"):
        path = root / str(next(numbers)) / name
        path.parent.mkdir()
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture(scope="session")
def write_tree():
    def write(folder, files):
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        return folder

    return write


@pytest.fixture(scope="session")
def encode():
    """The bytes of an image file."""

    def encoded(image, kind="PNG", **options):
        stream = io.BytesIO()
        (Image.fromarray(image) if isinstance(image, np.ndarray) else image).save(stream, kind, **options)
        return stream.getvalue()

    return encoded


@pytest.fixture(scope="session")
def images():
    return np.random.default_rng(0).integers(0, 256, (10, 32, 32, 3), np.uint8)


@pytest.fixture
def column(saved):
    """Read `cells` as a column named `name` beside a plain one."""

    def read(cells, name="it", **settings):
        lines = [f'{at % 7}.5,"{cell}"' for at, cell in enumerate(cells)]
        return load_data(saved("\n".join([f"x,{name}", *lines])), typed=True, **settings)

    return read


@pytest.fixture
def messages():
    texts = []
    with reporting_to(lambda event: texts.append(event.text) if isinstance(event, Message) else None):
        yield texts
