"""LeRobot's folders. Layout 2 has files for each episode, and layout 3 joins many episodes in each file."""

import io
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from PIL import Image

from dsrf.data.episodes.recording import Field, Recording
from dsrf.data.episodes.video import video_frames
from dsrf.data.files import Location, explained_read
from dsrf.errors import InputError

INFO = "meta/info.json"

_ROWS_AT_ONCE, _IMAGES_AT_ONCE = 1024, 16


def read(source: Location) -> Recording | None:
    if not (source.path / INFO).is_file():
        return None
    with explained_read(source.path / INFO, KeyError, TypeError):
        folder = _Folder(source.path, json.loads((source.path / INFO).read_bytes()))
        if not (version := str(folder.info["codebase_version"])).startswith(("v2", "v3")):
            raise InputError(f"{source.path} has LeRobot's layout {version}. Convert it to v2.1 or v3.0 with lerobot.")
        features = {name: feature for name, feature in folder.info["features"].items() if feature["dtype"] != "string"}
        fields = {name: folder.field(name, feature) for name, feature in features.items()}
    return Recording(str(source.path), f"LeRobot {version}", np.cumsum(list(folder.lengths.values())), fields)


@dataclass
class _Folder:
    root: Path
    info: dict[str, Any]

    @cached_property
    def lengths(self) -> dict[int, int]:
        """The steps of each episode by its number, in the order of the rows."""
        numbers = np.concatenate([np.empty(0, np.int64), *self._numbers("episode_index", ())])
        if not len(numbers) or len(numbers) != self.info.get("total_frames", len(numbers)):
            raise InputError(
                f"The Parquet files under {self.root / 'data'} hold {len(numbers):,} steps, and {INFO} counts "
                f"{self.info.get('total_frames', 0):,}. A file may be missing: copy or download the dataset again."
            )
        if (np.diff(numbers) < 0).any():
            raise InputError(f"The rows of {self.root} are not in order. Sort them by episode_index and frame_index.")
        episodes, lengths = np.unique(numbers, return_counts=True)
        return dict(zip(episodes.tolist(), lengths.tolist(), strict=True))

    def field(self, name: str, feature: dict[str, Any]) -> Field:
        steps, shape = sum(self.lengths.values()), tuple(feature["shape"])
        if feature["dtype"] in ("video", "image"):
            shape = (*shape[1:], shape[0]) if shape[0] in (1, 3) else shape
            read = self._videos if feature["dtype"] == "video" else self._images
            return Field((steps, *shape[:2], 3), np.dtype(np.uint8), partial(read, name))
        names = feature.get("names") or []
        names = [joint for group in names.values() for joint in group] if isinstance(names, dict) else names
        joints = tuple(map(str, names)) if len(names) == math.prod(shape) else ()
        return Field((steps, *shape), np.dtype(feature["dtype"]), partial(self._numbers, name, shape), joints)

    def _column(self, name: str, rows: int) -> Iterator[tuple[Path, pa.Array]]:
        from pyarrow import parquet

        for file in sorted(self.root.glob("data/**/[!.]*.parquet")):
            with explained_read(file, pa.ArrowException), parquet.ParquetFile(file, buffer_size=2**20) as reader:
                if name not in reader.schema_arrow.names:
                    raise InputError(f"{file} lacks the column {name}. Copy or download the dataset again.")
                yield from ((file, batch[name]) for batch in reader.iter_batches(rows, columns=[name]))

    def _numbers(self, name: str, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
        for file, column in self._column(name, _ROWS_AT_ONCE):
            values = column
            while hasattr(values, "flatten"):
                values = values.flatten()
            if len(values) != len(column) * math.prod(shape):
                raise InputError(f"A row of {name} in {file} lacks the shape {shape} that {INFO} gives it. Fix either.")
            yield values.to_numpy(zero_copy_only=False).reshape(-1, *shape)

    def _images(self, name: str) -> Iterator[np.ndarray]:
        for file, column in self._column(name, _IMAGES_AT_ONCE):
            for cell in column.to_pylist():
                with explained_read(f"An image of {name} in {file}", TypeError):
                    content = cell["bytes"] or (self.root / cell["path"]).read_bytes()
                    frame = np.asarray(Image.open(io.BytesIO(content)).convert("RGB"))
                yield frame[None]

    def _videos(self, name: str) -> Iterator[np.ndarray]:
        with explained_read(self.root / "meta", KeyError, pa.ArrowException):
            places, fps = self._video_places(name), self.info["fps"]
        for episode, (path, _) in places.items():
            if not path.is_file():
                raise InputError(
                    f"The video {path} is missing, which holds {name} of episode {episode}. "
                    "Copy or download the dataset again, or leave that camera out of --given."
                )
        for episode, (path, start) in places.items():
            yield from video_frames(path, start, self.lengths[episode], fps)

    def _video_places(self, name: str) -> dict[int, tuple[Path, float]]:
        """Each episode's file, and the second at which it starts there."""
        from pyarrow import parquet

        path = partial(self.info["video_path"].format, video_key=name)
        if self.info["codebase_version"].startswith("v2"):
            size = self.info["chunks_size"]
            return {at: (self.root / path(episode_chunk=at // size, episode_index=at), 0.0) for at in self.lengths}
        columns = [
            "episode_index",
            *(f"videos/{name}/{key}" for key in ("chunk_index", "file_index", "from_timestamp")),
        ]
        tables = (
            parquet.read_table(file, columns=columns) for file in self.root.glob("meta/episodes/**/[!.]*.parquet")
        )
        rows = (row.values() for table in tables for row in table.to_pylist())
        found = {at: (self.root / path(chunk_index=chunk, file_index=file), start) for at, chunk, file, start in rows}
        return {episode: found[episode] for episode in self.lengths}
