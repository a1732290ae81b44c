"""Frames of a video file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dsrf.data.files import explained_read
from dsrf.errors import InputError


def video_frames(path: Path, start: float, count: int, fps: float) -> Iterator[np.ndarray]:
    """`count` RGB frames from the second `start` on, each of shape `(1, H, W, 3)`."""
    try:
        import av
    except ImportError as error:
        raise InputError(f"Reading {path} needs PyAV ({error}). Install it: pip install av.") from None
    found = 0
    with explained_read(path, av.FFmpegError, IndexError), av.open(str(path)) as container:
        stream = container.streams.video[0]
        if start and stream.time_base:
            container.seek(int(start / stream.time_base), stream=stream)  # To the key frame before it.
        for frame in container.decode(stream):
            number = round((frame.time - start) * fps)
            if number > found:
                break
            if number == found:
                yield frame.to_ndarray(format="rgb24")[None]
                if (found := found + 1) == count:
                    return
    raise InputError(
        f"{path} has no frame at {start + found / fps:.2f} s, which is step {found:,} of an episode of {count:,}. "
        "Copy or download it again."
    )
