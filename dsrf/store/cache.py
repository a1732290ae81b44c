"""Where dsrf keeps what it can make again: decoded images and reference statistics."""

import os
from pathlib import Path


def cache_folder() -> Path:
    if chosen := os.environ.get("DSRF_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dsrf"
