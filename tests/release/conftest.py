import dataclasses
import os
from typing import get_type_hints

import pytest
import typer

from dsrf.planning.config import Config
from dsrf.settings.parsing import settings_classes
from dsrf_cli.main import app


@pytest.fixture
def is_current():
    """Whether a file holds this text. With DSRF_UPDATE=1 it is made to."""

    def check(path, text):
        if os.environ.get("DSRF_UPDATE"):
            path.write_text(text)
        return path.read_text() == text

    return check


@pytest.fixture
def commands():
    return typer.main.get_command(app).commands


@pytest.fixture
def sections():
    """Each settings class that a config can hold, with its key and its fields."""

    def walk(cls, prefix):
        fields = [field for field in dataclasses.fields(cls) if field.name != "name"]
        yield prefix, cls, fields
        for field in fields:
            for member in settings_classes(get_type_hints(cls)[field.name]):
                yield from walk(member, f"{prefix}{field.name}.")

    return list(walk(Config, ""))
